"""Programs keep working: every public name, called with every argument that a release offered."""

import inspect
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from operator import attrgetter

import jax
import numpy as np
import pytest
from dense import relative
from numpyro import handlers

import sppsbl
import sppsbl.model
from sppsbl.cli import cli
from sppsbl.validation import baselines, metrics, plots, signals

MODEL = "prior=None, graph=None, basis=None, joint=False, coupling='spp', beta=None"
EM = "update='paper', method='auto', max_iter=None, tol=None"
MCMC = "sampler='gibbs', chains=4, warmup=None, draws=None, max_draws=None"
RUN = "seed=0, progress=True"
SIGNATURES = {
    "fit": f"Phi, y, noise_std=None, *, {MODEL}, {EM}, {RUN}",
    "sample": f"Phi, y, noise_std=None, *, {MODEL}, {MCMC}, {RUN}",
    "validate": f"Phi, y, noise_std=None, *, {MODEL}, {EM}, {MCMC}, {RUN}",
    "fit_image": "Phi, Y, noise_std=None, *, prior=None, basis='sym4', max_iter=None, tol=None, "
    "progress=True",
    "compare": "fit, draws",
    "gibbs_kernel": f"Phi, y, *, noise_std=None, {MODEL}",
    "save": "result, path",
    "load": "path",
    "chain": "n",
    "ring": "n",
    "grid": "h, w",
    "Graph": "n, edges, shape=None",
    "Prior": "a=None, b=None, c=None, d=None, g=None, h=None",
    "Report": "verdict, reasons, figures, fit, posterior",
    "SPPRegressor": "*, fit_intercept=True, noise_std=None, prior=None, graph=None, "
    "coupling='spp', beta=None, update='paper', max_iter=None, tol=None",
    "model.generative": "Phi, y=None, *, prior, noise_std=None, graph=None, snapshots=None",
    "model.collapsed": "Phi, y, *, prior, noise_std=None, graph=None, rows=None",
    "model.precision_prior": "graph, prior, coupling='spp', beta=None",
    "model.space_power_prior": "graph, prior, *, columns=(), is_complex=False",
    "model.noise_prior": "prior, noise_std=None",
}
SHARED_FLAGS = (
    "--out -o --plot --noise-std --basis --graph --joint --prior --coupling --beta --update "
    "--method --max-iter --tol --seed --decimal --header --no-header --index --no-index --quiet -q"
)
FLAGS = {
    "fit": SHARED_FLAGS,
    "validate": f"{SHARED_FLAGS} --sampler --chains --warmup --draws --max-draws",
    "demo": "--plot --out --seed --quiet -q",
    "reproduce": "--trials --slow-trials --seed --quick --audio --images --out -o --workers "
    "--scheduler --quiet -q",
}
PRIOR = sppsbl.Prior(a=0.3, b=1e-4, c=5, d=2, g=3, h=1e-3)
OPTIONS = {
    "noise_std": 0.02,
    "prior": PRIOR,
    "graph": sppsbl.ring(40),
    "basis": np.eye(40)[::-1],
    "joint": True,
    "coupling": "pc-sbl",
    "beta": 2,
}
SOLVER = {"update": "exact", "method": "exact", "max_iter": 3000, "tol": 1e-3}
SAMPLER = {"sampler": "gibbs", "chains": 2, "warmup": 3, "draws": 30, "max_draws": 50}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(attrgetter(name)(sppsbl)).parameters
    for place, (argument, then) in enumerate(released.items()):
        assert then.default in (then.empty, now[argument].default), argument
        if then.kind is then.POSITIONAL_OR_KEYWORD:
            assert (list(now)[place], now[argument].kind) == (argument, then.kind)
    assert all(
        now[new].default is not now[new].empty or now[new].kind is now[new].VAR_KEYWORD
        for new in now.keys() - released.keys()
    )


@pytest.mark.parametrize("command", FLAGS)
def test_commands_keep_their_flags(command):
    now = {flag for p in cli.commands[command].params for flag in p.opts + p.secondary_opts}
    assert set(FLAGS[command].split()) <= now


@pytest.fixture(scope="module")
def Y(base):
    return base.y[:, None] * [1, -2]


@pytest.fixture(scope="module")
def judged(base, Y):
    return sppsbl.validate(
        Phi=base.Phi, y=Y, **OPTIONS, **SOLVER, **SAMPLER, seed=5, progress=False
    )


def test_fit_sample_and_validate_honour_every_argument(base, Y, judged, tmp_path):
    fit = sppsbl.fit(Phi=base.Phi, y=Y, **OPTIONS, **SOLVER, seed=5, progress=False)
    assert relative(fit.signal, base.x[:, None] * [1, -2]) < 0.05
    np.testing.assert_array_equal(fit.mean, fit.signal[::-1])
    np.testing.assert_array_equal(fit.beta, np.full(40, 2))
    assert (fit.noise_std, fit.prior, fit.graph) == (0.02, PRIOR, sppsbl.ring(40))
    assert (fit.coupling, fit.update, fit.method) == ("pc-sbl", "exact", "exact")
    assert (fit.variances, fit.seed, fit.converged) == ("exact", 5, True)
    assert fit.history.change[-1] < 1e-3 < fit.history.change[0]
    assert {len(column) for column in fit.history} == {fit.n_iter}
    for name in ("std", "adjusted_std", "support", "signal_std"):
        assert getattr(fit, name).shape == (40, 2)
    assert fit.alpha.shape == fit.precision.shape == fit.covariance().shape[:1] == (40,)

    draws = sppsbl.sample(Phi=base.Phi, y=Y, **OPTIONS, **SAMPLER, seed=5, progress=False)
    assert draws.posterior["signal"].shape == (2, 30, 40, 2)
    report = sppsbl.compare(fit=fit, draws=draws)
    np.testing.assert_equal(report.figures, judged.figures)
    assert (report.verdict, report.reasons) == (judged.verdict, judged.reasons)
    np.testing.assert_array_equal(judged.fit.mean, fit.mean)

    sppsbl.save(result=report, path=tmp_path / "r.npz")
    assert repr(sppsbl.load(path=tmp_path / "r.npz")) == repr(report)
    assert report.plot(truth=fit.signal, column=1).axes
    assert replace(fit, n_iter=1).n_iter == 1


def test_the_kernel_the_image_fit_and_the_regressor_honour_every_argument(base, Y):
    with jax.enable_x64(True):
        kernel = sppsbl.gibbs_kernel(Phi=base.Phi, y=Y, **OPTIONS)
        z = kernel.init(jax.random.key(0), 0, None, (), {}).z
    assert (z["x"].shape, z["noise_std"], set(z["beta"])) == ((40, 2), 0.02, {2})

    solver = {"max_iter": 400, "tol": 0.1}
    image = sppsbl.fit_image(
        Phi=base.Phi, Y=Y, noise_std=0.02, prior=PRIOR, basis="haar", **solver, progress=False
    )
    assert (image.signal.shape, image.prior, image.noise_std) == ((40, 2), PRIOR, 0.02)

    shared = {name: OPTIONS[name] for name in ("noise_std", "prior", "graph", "coupling", "beta")}
    shared |= solver | {"update": "exact"}
    model = sppsbl.SPPRegressor(fit_intercept=False, **shared).fit(X=base.Phi, y=base.y)
    fit = sppsbl.fit(base.Phi, base.y, **shared)
    np.testing.assert_equal(
        [model.coef_, model.coef_std_, model.intercept_, model.noise_std_, model.n_iter_],
        [fit.mean, fit.std, 0, 0.02, model.fit_.n_iter],
    )
    np.testing.assert_allclose(model.predict(X=base.Phi, return_std=True)[0], base.Phi @ fit.mean)


def test_graphs_priors_and_exceptions():
    assert sppsbl.Graph(n=3, edges=[(0, 1), (1, 2)], shape=(3,)) == sppsbl.chain(n=3)
    assert sppsbl.ring(n=3).edges.tolist() == [[0, 1], [1, 2], [2, 0]]
    grid = sppsbl.grid(h=2, w=2)
    assert (grid.n, grid.shape) == (4, (2, 2))
    assert grid.edges.tolist() == [[0, 1], [2, 3], [0, 2], [1, 3]]
    assert sppsbl.Prior.paper() == sppsbl.Prior(1e-4, 1e-4, 10, 1, 1e-4, 1e-4)
    assert issubclass(sppsbl.TooLargeError, ValueError)
    assert issubclass(sppsbl.ConvergenceWarning, UserWarning)


def test_the_numpyro_functions_keep_their_sites():
    def shapes(function, **arguments):
        def values():
            trace = handlers.trace(handlers.seed(function, 0)).get_trace(**arguments)
            return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}

        return {name: value.shape for name, value in jax.eval_shape(values).items()}

    model, graph = sppsbl.model, sppsbl.ring(4)
    fixed = {"prior": PRIOR, "graph": graph, "coupling": "pc-sbl", "beta": 2}
    precisions = {"alpha": (4,), "beta": (4,), "precision": (4,)}
    assert shapes(model.precision_prior, **fixed) == precisions
    assert shapes(model.noise_prior, prior=PRIOR, noise_std=None) == {"gamma": (), "noise_std": ()}
    found = shapes(model.space_power_prior, **fixed, columns=3, is_complex=True)
    assert found == precisions | {"x": (4, 3, 2)}
    found = shapes(model.generative, Phi=np.eye(2, 4), y=None, noise_std=1, snapshots=3, **fixed)
    assert found == precisions | {"x": (4, 3), "noise_std": (), "y": (2, 3)}
    found = shapes(model.generative, Phi=np.eye(2, 4), prior=PRIOR)
    assert found == precisions | {"beta": (3,), "x": (4,), "gamma": (), "noise_std": (), "y": (2,)}
    found = shapes(model.collapsed, Phi=np.eye(2, 4), y=np.ones(2), noise_std=1, rows=5, **fixed)
    assert found.keys() == {*precisions, "noise_std", "y"}


@pytest.mark.slow
def test_calibrate_and_reproduce_take_every_argument(tmp_path):
    model = {"graph": sppsbl.ring(4), "coupling": "pc-sbl", "snapshots": 2, "is_complex": True}
    priors = {"prior": PRIOR, "sampler_prior": PRIOR}
    with ThreadPoolExecutor(1) as executor:
        run = {"seed": 1, "executor": executor, "progress": False}
        found = sppsbl.calibrate(
            "gibbs", replicates=2, shape=(3, 4), journal=tmp_path / "j", **model, **priors, **run
        )
        cases = {"trials": 1, "slow_trials": 0, "quick": True, "audio": None, "images": None}
        outcome = sppsbl.reproduce(name="multi-pattern", out=tmp_path, **cases, **run)
    assert (found.errors, found.passed, len(found.ranks["x[0]"])) == ((), not found.outside, 2)
    assert outcome.rows[0]["method"] in outcome.table
    assert outcome.figure.axes


def test_plots_take_every_argument(judged, report):
    truth = judged.fit.mean
    figures = [
        plots.signal(result=judged, truth=truth, column=1, label="volts"),
        plots.coefficients(result=judged.fit, truth=truth, column=1),
        plots.overview(report=judged, truth=truth, column=1),
        plots.heatmaps(result=judged, column=1),
        plots.convergence(result=judged),
        plots.predictive(report=report),
        *(plot(report=judged, column=1) for plot in (plots.agreement, plots.inclusion)),
        *(
            p(report=report, indices=[11], column=0)
            for p in (plots.forest, plots.trace, plots.rank)
        ),
    ]
    assert all(any(ax.has_data() for ax in figure.axes) for figure in figures)
    assert figures[0].axes[0].get_ylabel() == "volts"
    with pytest.raises(ValueError, match="nuts"):
        plots.energy(report=judged)


def test_signals_metrics_and_baselines_take_every_argument(base):
    size = {"seed": 0, "m": 30, "n": 64, "snr": 20}
    examples = [
        signals.heteroscedastic(**size, nonzeros=8, blocks=2),
        signals.multi_pattern(**size),
        signals.markov_chain(**size),
        signals.ecg(**size),
        signals.measure(x=np.ones(64), m=30, snr=20, seed=0),
        signals.add_noise(Phi=np.ones((30, 64)), x=np.ones(64), snr=20, seed=0),
    ]
    for Phi, y, x, noise_std in examples:
        assert (Phi.shape, y.shape) == ((30, 64), (30,))
        assert noise_std == pytest.approx(0.1 * np.sqrt(np.mean((Phi @ x) ** 2)))
    assert signals.channel(seed=0, snapshots=2, snr=10).y.shape == (56, 2)
    assert signals.subsampled_dct(seed=0, n=64, noise_std=0.5).noise_std == 0.5

    assert metrics.nmse(estimate=[1], truth=[2]) == 0.25
    assert metrics.correlation(estimate=[1], truth=[2]) == metrics.srr(support=[1], truth=[2]) == 1
    assert metrics.above_noise(x=[1, 3], Phi=np.eye(2), noise_std=2).tolist() == [False, True]

    settings = {
        "bsbl": {"block": 5, "prune": 0.01},
        "divsbl": {"block": 5, "prune": 0.01},
        "block_cosamp": {"block": 5, "nonzeros": 5},
        "group_bpdn": {"block": 5, "strength": 1},
        "group_lasso": {"block": 5, "strength": 1},
        "struct_omp": {"nonzeros": 5, "clusters": 1, "weight": 1},
        "tv_sbl": {"weight": 0.1, "iterations": 50},
    }
    for name, own in settings.items():
        found = getattr(baselines, name)(Phi=base.Phi, y=base.y, noise_std=0.01, **own)
        assert relative(found, base.x) < 0.2, name
