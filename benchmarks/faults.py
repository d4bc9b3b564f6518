"""Plant one fault at a time in a copy of the package, and see whether the tests notice.

python benchmarks/faults.py [WORD in the path of the files to tamper with]
"""

import subprocess
import sys

from checkout import ROOT, package

# file: (the tests that guard it, [(what is there, the fault), ...])
FAULTS = {
    "validation/comparison.py": (
        "test_verdict.py",
        [
            ("MIN_INSIDE = 0.85", "MIN_INSIDE = 0.0"),
            ("if distance[worst] > limit[worst]:", "if False:"),
            ("(noise_std, [0.05, 0.5, 0.95]", "(noise_std, [0.45, 0.5, 0.55]"),
            ("NEARNESS = 0.95", "NEARNESS = 0.999"),
            ("MAX_BEYOND = 1.0", "MAX_BEYOND = 2.0"),
            ("np.argmax(distance - limit)", "np.argmin(distance - limit)"),
            ("np.maximum(lowest - estimate, estimate - highest)", "(estimate - highest)"),
            ("np.stack([estimate.real, estimate.imag], 1)", "np.stack([estimate.real] * 2, 1)"),
            ("noise_std > 2 * fit.noise_std", "noise_std > 3 * fit.noise_std"),
            ("_median(ratio[ours])", "_median(ratio)"),
        ],
    ),
    "inference/mcmc/diagnostics.py": (
        "test_verdict.py",
        [("= 1.01, 400,", "= 1.1, 400,"), ("= 1.01, 400,", "= 1.01, 40,")],
    ),
    "validation/plots/estimates.py": (
        "test_plots.py",
        [
            ("for tail in TAILS]", "for tail in (0.45, 0.55)]"),
            ('else "x")), TAILS', 'else "x")), (0.45, 0.55)'),
            ("(draws, TAILS", "(draws, (0.45, 0.55)"),
            ("(result.signal, result.signal_std)", "(result.signal, result.std)"),
            ("marginals.magnitude_quantile if", "marginals.quantile if"),
            ("(estimate - mean) / std", "(mean - estimate) / std"),
            ("theirs[on], ours[on]", "ours[on], theirs[on]"),
            ('one.draws("noise_std")[:, None]', '2 * one.draws("noise_std")[:, None]'),
        ],
    ),
    "validation/plots/hyperparameters.py": (
        "test_plots.py",
        [(".var(axis=0)", ".std(axis=0)"), ("beta, beta) / degree", "beta, beta)")],
    ),
    "validation/plots/selection.py": (
        "test_plots.py",
        [("values[:, self.column]", "values[:, 0]")],
    ),
    "inference/mcmc/derived.py": (
        "test_sampling.py -k 'lp_and or basis_maps or named_groups or each_y'",
        [
            ("lp = log_posterior", "lp = 0 * log_posterior"),
            ("problem.synthesize(np.moveaxis(x, 1, 0))", "np.moveaxis(x, 1, 0)"),
            ('"precision": precision}', '"precision": 1 / precision}'),
            ("np.log(precision / (2 * np.pi))", "np.log(precision / np.pi)"),
        ],
    ),
    "inference/mcmc/chains.py": (
        "test_sampling.py -k chains_start",
        [("START_NOISE = (1.0, 2.5, 0.5, 1.5)", "START_NOISE = (1.0,)")],
    ),
    "inference/mcmc/metropolis.py": (
        "test_moves.py",
        [
            ("if effort:  #", "if False:  #"),
            ("log_ratio += moves.a * step - ", "log_ratio -= "),
            ("0.0, place + by", "0.0, place"),
            ("explained - moves.k * log_det", "explained - moves.half * log_det"),
            ("np.conj(Sq[j, i])", "Sq[j, i]"),
            (" or not 1e-9 < ratio < 1e9", ""),
        ],
    ),
    "validation/like_columns.py": (
        "test_like_columns.py",
        [("weights * units[centre] / units", "weights"), ("INFLATED = 3.0", "INFLATED = 3e3")],
    ),
    "files/results.py": (
        "test_saved_formats.py",
        [("array.view(complex)", "array.view(complex).conj()")],
    ),
    "files/record.py": ("test_saved_formats.py", [("{name}_{part}", "{name}-{part}")]),
    "validation/experiments/methods.py": (
        "test_experiments.py -k scores_equal",
        [
            ('condition == "told"', 'condition != "told"'),
            ("above_noise(x, example.Phi, example.noise_std)", "above_noise(x, example.Phi, 0)"),
        ],
    ),
    "validation/experiments/synthetic.py": (
        "test_experiments.py -k success",
        [("np.inf) <= threshold", "np.inf) > threshold")],
    ),
    "validation/experiments/hyperparameters.py": (
        "test_experiments.py -k 'boundaries or convergence'",
        [("errors[count - 1]", "errors[count - 2]"), ("variance[beside]", "variance[~on]")],
    ),
    "validation/experiments/audio.py": (
        "test_experiments.py -k audio-table",
        [('row["nmse"] ** 0.5', 'row["nmse"]')],
    ),
    "validation/experiments/images.py": (
        "test_experiments.py -k 25_db",
        [("10 ** (-SNR / 20)", "10 ** (-SNR / 10)")],
    ),
    "validation/experiments/study.py": (
        "test_experiments.py -k study",
        [("[1 - level, 1 + level]", "[1 - level, 1 + level / 2]")],
    ),
}


def passes(tests, environment):
    command = f"'{sys.executable}' -m pytest -xq tests/{tests}"
    code = subprocess.run(command, shell=True, cwd=ROOT, env=environment, capture_output=True)
    assert code.returncode in (0, 1), code.stdout.decode()
    return code.returncode == 0


if __name__ == "__main__":
    survivors = planted = 0
    with package() as (folder, environment):
        environment["PYTHONDONTWRITEBYTECODE"] = "1"
        for name, (tests, faults) in FAULTS.items():
            if "".join(sys.argv[1:]) not in name:
                continue
            sound = (folder / name).read_text(encoding="utf-8")
            assert passes(tests, environment), f"{tests} fails with no fault planted"
            for right, wrong in faults:
                assert right in sound, f"{name} no longer holds {right}"
                (folder / name).write_text(sound.replace(right, wrong), encoding="utf-8")
                survived = passes(tests, environment)
                print("SURVIVED" if survived else "caught  ", name, wrong, flush=True)
                survivors, planted = survivors + survived, planted + 1
            (folder / name).write_text(sound, encoding="utf-8")
    print(f"{planted - survivors} of {planted} faults were caught.")
    sys.exit(bool(survivors))
