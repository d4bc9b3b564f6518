"""Peers' settings, with the noise told and not. From benchmarks/tuning/tune_peers.py."""

SETTINGS: dict[str, dict] = {
    "heteroscedastic": {
        "BSBL": ({"block": 6, "prune": 0.01}, {"block": 3, "prune": 0.0001}),
        "DivSBL": ({"block": 6, "prune": 0.01}, {"block": 6, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 0.1}),
        "Group Lasso": ({"block": 3, "strength": 0.3}, {"block": 3, "strength": 0.3}),
        "Group BPDN": ({"block": 3, "strength": 0.5}, {"block": 3, "strength": 0.5}),
        "StructOMP": ({"weight": 0.3}, {"weight": 0.3}),
        "Mb-CS": ({"block": 3}, {"block": 3}),
    },
    "multi-pattern": {
        "BSBL": ({"block": 3, "prune": 0.0001}, {"block": 3, "prune": 0.0001}),
        "DivSBL": ({"block": 3, "prune": 0.01}, {"block": 3, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 1.0}),
        "Group Lasso": ({"block": 3, "strength": 0.3}, {"block": 3, "strength": 0.3}),
        "Group BPDN": ({"block": 3, "strength": 0.5}, {"block": 3, "strength": 0.5}),
        "StructOMP": ({"weight": 0.1}, {"weight": 0.1}),
        "Mb-CS": ({"block": 3}, {"block": 3}),
    },
    "chain": {
        "BSBL": ({"block": 6, "prune": 0.01}, {"block": 6, "prune": 0.01}),
        "DivSBL": ({"block": 3, "prune": 0.0001}, {"block": 3, "prune": 0.0001}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 1.0}),
        "Group Lasso": ({"block": 6, "strength": 0.3}, {"block": 6, "strength": 0.3}),
        "Group BPDN": ({"block": 6, "strength": 0.5}, {"block": 6, "strength": 0.5}),
        "StructOMP": ({"weight": 0.3}, {"weight": 0.3}),
        "Mb-CS": ({"block": 6}, {"block": 6}),
    },
    "audio": {
        "BSBL": ({"block": 18, "prune": 0.0001}, {"block": 18, "prune": 0.0001}),
        "DivSBL": ({"block": 18, "prune": 0.01}, {"block": 18, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 0.45}),
        "Group Lasso": ({"block": 18, "strength": 0.3}, {"block": 18, "strength": 0.3}),
        "Group BPDN": ({"block": 18, "strength": 0.5}, {"block": 18, "strength": 0.5}),
        "StructOMP": ({"weight": 0.3}, {"weight": 0.3}),
        "Mb-CS": ({"block": 9}, {"block": 9}),
    },
    "image": {
        "BSBL": ({"block": 6, "prune": 0.0001}, {"block": 3, "prune": 0.0001}),
        "DivSBL": ({"block": 6, "prune": 0.01}, {"block": 3, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 0.45}),
        "Group Lasso": ({"block": 3, "strength": 0.3}, {"block": 3, "strength": 0.3}),
        "Group BPDN": ({"block": 3, "strength": 0.5}, {"block": 3, "strength": 0.5}),
        "StructOMP": ({"weight": 0.1}, {"weight": 0.1}),
        "Mb-CS": ({"block": 9}, {"block": 9}),
    },
}
