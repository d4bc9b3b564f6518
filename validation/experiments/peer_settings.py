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
        "Block-IBA": (
            {"threshold": 1.5, "width": 0.5, "shrink": 0.998},
            {"threshold": 1.5, "width": 0.5, "shrink": 0.9995},
        ),
    },
    "multi-pattern": {
        "BSBL": ({"block": 3, "prune": 0.0001}, {"block": 3, "prune": 0.0001}),
        "DivSBL": ({"block": 3, "prune": 0.01}, {"block": 3, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 1.0}),
        "Group Lasso": ({"block": 3, "strength": 0.3}, {"block": 3, "strength": 0.3}),
        "Group BPDN": ({"block": 3, "strength": 0.5}, {"block": 3, "strength": 0.5}),
        "StructOMP": ({"weight": 0.1}, {"weight": 0.1}),
        "Mb-CS": ({"block": 3}, {"block": 3}),
        "Block-IBA": (
            {"threshold": 1.5, "width": 0.4, "shrink": 0.998},
            {"threshold": 2.0, "width": 0.5, "shrink": 0.9995},
        ),
    },
    "chain": {
        "BSBL": ({"block": 6, "prune": 0.01}, {"block": 6, "prune": 0.01}),
        "DivSBL": ({"block": 3, "prune": 0.0001}, {"block": 3, "prune": 0.0001}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 1.0}),
        "Group Lasso": ({"block": 6, "strength": 0.3}, {"block": 6, "strength": 0.3}),
        "Group BPDN": ({"block": 6, "strength": 0.5}, {"block": 6, "strength": 0.5}),
        "StructOMP": ({"weight": 0.3}, {"weight": 0.3}),
        "Mb-CS": ({"block": 6}, {"block": 6}),
        "Block-IBA": (
            {"threshold": 2.0, "width": 0.7, "shrink": 0.998},
            {"threshold": 2.0, "width": 0.7, "shrink": 0.998},
        ),
    },
    "audio": {
        "BSBL": ({"block": 18, "prune": 0.0001}, {"block": 18, "prune": 0.0001}),
        "DivSBL": ({"block": 18, "prune": 0.01}, {"block": 18, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 0.45}),
        "Group Lasso": ({"block": 18, "strength": 0.3}, {"block": 18, "strength": 0.3}),
        "Group BPDN": ({"block": 18, "strength": 0.5}, {"block": 18, "strength": 0.5}),
        "StructOMP": ({"weight": 0.3}, {"weight": 0.3}),
        "Mb-CS": ({"block": 9}, {"block": 9}),
        "Block-IBA": (
            {"threshold": 2.0, "width": 0.7, "shrink": 0.998},
            {"threshold": 2.0, "width": 0.5, "shrink": 0.998},
        ),
    },
    "image": {
        "BSBL": ({"block": 6, "prune": 0.0001}, {"block": 3, "prune": 0.0001}),
        "DivSBL": ({"block": 6, "prune": 0.01}, {"block": 3, "prune": 0.01}),
        "TV-SBL": ({"weight": 1.0}, {"weight": 0.45}),
        "Group Lasso": ({"block": 3, "strength": 0.3}, {"block": 3, "strength": 0.3}),
        "Group BPDN": ({"block": 3, "strength": 0.5}, {"block": 3, "strength": 0.5}),
        "StructOMP": ({"weight": 0.1}, {"weight": 0.1}),
        "Mb-CS": ({"block": 9}, {"block": 9}),
        "Block-IBA": (
            {"threshold": 1.5, "width": 0.5, "shrink": 0.998},
            {"threshold": 1.5, "width": 0.5, "shrink": 0.998},
        ),
    },
}
