"""The steps after a fit: sampling it, predicting, tables and credible sets."""

import _thread
import inspect
import itertools
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from crossings import example
from problems import blocks

import sppsbl
from sppsbl.cli import main
from sppsbl.inference.chains.arviz_compat import groups_of
from sppsbl.inference.gibbs.sampler import CYCLES_PER_DRAW, Sampler
from sppsbl.inference.results import credible_sets
from sppsbl.inference.results.container import values_of

SHORT = {"chains": 2, "warmup": 1, "draws": 4, "progress": False}


@pytest.mark.parametrize("name", ["auto", "robust", "separate", "positive"])
def test_sampling_a_fit_gives_the_draws_of_the_long_call(name, tmp_path, monkeypatch):
    given = example(name).model | {"seed": 3}
    expected, fit = groups_of(sppsbl.sample(**given, **SHORT)), sppsbl.fit(**given)
    sppsbl.save(fit, tmp_path / "fit.npz")
    monkeypatch.setattr("sppsbl.api.fit_problem", None)  # nothing is fitted again
    for result in (fit, sppsbl.load(tmp_path / "fit.npz")):
        found = groups_of(sppsbl.sample(result, seed=3, **SHORT))
        for group in expected:
            xr.testing.assert_allclose(found[group], expected[group], rtol=1e-9)


def test_validate_judges_the_result_that_it_is_given(base):
    quick = sppsbl.approximate(fit := sppsbl.fit(base.Phi, base.y))
    of_fit, of_quick = (sppsbl.validate(result, **SHORT) for result in (fit, quick))
    assert (of_fit.fit, of_fit.approximation) == (fit, None)
    assert (of_quick.fit, of_quick.approximation) == (fit, quick)
    np.testing.assert_equal(of_fit.figures, sppsbl.validate(base.Phi, base.y, **SHORT).figures)


def test_a_fit_takes_no_further_options_of_the_model(base):
    fit = sppsbl.fit(base.Phi, base.y)
    with pytest.raises(ValueError, match="leave out y, prior, robust"):
        sppsbl.sample(fit, base.y, prior="auto", robust=True)
    with pytest.raises(ValueError, match="leave out update"):
        sppsbl.validate(fit, update="exact")
    with pytest.raises(TypeError, match="y is missing"):
        sppsbl.sample(base.Phi)
    with pytest.raises(sppsbl.TooLargeError, match="An image is not sampled"):
        sppsbl.sample(sppsbl.fit_image(np.eye(8), np.eye(8), 0.1, basis="haar"))


def test_the_commands_take_a_saved_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sppsbl.save(fit := sppsbl.fit(**example("auto").given), "fit.npz")

    def run(line, code="0"):
        with pytest.raises(SystemExit, match=code):
            main(f"{line} -q -o out.npz".split())
        return sppsbl.load("out.npz")

    np.testing.assert_allclose(run("approximate fit.npz").mean, sppsbl.approximate(fit).mean)
    assert repr(run("validate fit.npz --draws 4", "4").fit) == repr(fit)
    assert run("approximate fit.npz --coupling sbl").fit.selection is None
    assert "is fitted again" in capsys.readouterr().err


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press it once the chains have taken so many cycles in all."""

    def after(count):
        cycle, calls = Sampler.cycle, itertools.count()

        def counted(*arguments):
            if next(calls) == count:
                _thread.interrupt_main()
            return cycle(*arguments)

        monkeypatch.setattr(Sampler, "cycle", counted)

    # A job that a shell starts in the background ignores Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield after
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_stops_the_program_and_leaves_the_draws_so_far(base, ctrl_c):
    options = {"warmup": 10, "progress": False}
    expected = sppsbl.sample(base.Phi, base.y, draws=70, **options).posterior["x"]
    ctrl_c(4 * CYCLES_PER_DRAW * 60)
    with pytest.raises(KeyboardInterrupt, match=r"sys\.last_value\.draws") as stopped:
        sppsbl.validate(base.Phi, base.y, draws=9999, **options)
    found = stopped.value.draws.posterior["x"]
    assert found.sizes["chain"] == 4
    assert found.sizes["draw"] >= 40
    np.testing.assert_array_equal(found, expected[:, : found.sizes["draw"]])


def test_ctrl_c_in_the_warm_up_says_that_there_are_none(base, ctrl_c):
    ctrl_c(30)
    with pytest.raises(KeyboardInterrupt, match="still warming up"):
        sppsbl.sample(base.Phi, base.y, warmup=1000, progress=False)


def test_the_command_saves_them_beside_its_output(base, ctrl_c, tmp_path):
    np.savez(tmp_path / "p.npz", Phi=base.Phi, y=base.y)
    ctrl_c(4 * CYCLES_PER_DRAW * 60)
    with pytest.raises(SystemExit, match="130"):
        main(f"validate {tmp_path}/p.npz --warmup 5 --draws 9999 -q -o {tmp_path}/r.html".split())
    assert sppsbl.load(tmp_path / "r-interrupted.nc").posterior.sizes["draw"] >= 45


@pytest.mark.parametrize(
    "name",
    [
        "on rows",
        pytest.param("basis", marks=pytest.mark.slow),
        pytest.param("separate", marks=pytest.mark.slow),
        pytest.param("like columns", marks=pytest.mark.slow),
    ],
)
def test_predictions_of_the_fast_posterior_are_those_of_the_draws(name):
    problem = example("robust" if name == "like columns" else name)
    given = problem.given
    new = problem.new
    if name == "like columns":
        given["Phi"][:, 15] = given["Phi"][:, 5] + 0.01 * given["Phi"][:, 15]
        new["Phi_new"][:, 15] = new["Phi_new"][:, 5]
    quick = sppsbl.approximate(sppsbl.fit(**given), progress=False)
    draws = sppsbl.sample(quick, draws=200, progress=False)
    drawn = sppsbl.predict(draws, **new).to_numpy()
    drawn = drawn @ [1, 1j] if np.iscomplexobj(given["y"]) else drawn
    mean, std = quick.predict(**new, return_std=True)
    assert quick.method == ("gibbs" if name == "like columns" else "ep")
    # With about 400 effective draws on each side, the std is good to 5% and the mean to 0.07 std.
    np.testing.assert_allclose(std, drawn.std(axis=(0, 1)), rtol=0.2)
    assert (abs(mean - drawn.mean(axis=(0, 1))) < 0.3 * std).all()
    np.testing.assert_array_equal(quick.predict(**new), mean)


@pytest.mark.slow
def test_prediction_intervals_hold_new_values():
    shares = []
    for seed in range(25):
        Phi, y, _, _ = blocks(seed, m=440, noise=0.03)
        quick = sppsbl.approximate(sppsbl.fit(Phi[:40], y[:40]), progress=False)
        mean, std = quick.predict(Phi[40:], return_std=True)
        shares.append(np.mean(abs(y[40:] - mean) < 1.645 * std))
    assert np.mean(shares) == pytest.approx(0.9, abs=3 * np.std(shares) / 5)


def test_tables_and_axes_have_the_users_labels_and_their_name(base, tmp_path):
    Phi = pd.DataFrame(base.Phi, columns=pd.Index(400 + 2 * np.arange(40), name="$nm$"))
    Y = pd.DataFrame({"a": base.y, "b": -base.y}).rename_axis(index="sample", columns="sensor")
    sppsbl.save(sppsbl.fit(Phi, Y["a"]), tmp_path / "fit.nc")
    quick = sppsbl.approximate(fit := sppsbl.load(tmp_path / "fit.nc"))
    expected = {"mean": fit.mean, "std": fit.std, "support": fit.support}
    pd.testing.assert_frame_equal(fit.summary(), pd.DataFrame(expected, Phi.columns))
    table = quick.summary(0.8)
    assert list(table) == ["mean", "std", "low_80", "high_80", "inclusion"]
    np.testing.assert_array_equal(table[["low_80", "high_80"]].T, quick.interval(0.8))
    for plot in (sppsbl.plots.signal, sppsbl.plots.inclusion, sppsbl.plots.credible_sets):
        assert plot(quick).axes[0].get_xlabel() == "$nm$"
    assert sppsbl.plots.residuals(fit).axes[0].get_xlabel() == "sample"

    both = sppsbl.fit(xr.DataArray(Phi), Y)
    assert both.summary().index.names == ["$nm$", "sensor"]
    assert both.summary().loc[(424, "b"), "mean"] == both.mean[12, 1]
    assert sppsbl.fit(base.Phi, base.y).summary().index.name == "coefficient"


def twins(seed, columns=(), apart=0.002):
    """Effects on 3, which is like no other column, and on 12, which is like 8, 20 and 25."""
    rng = np.random.default_rng([42, seed])
    Phi, x = rng.standard_normal((60, 30)), np.zeros((30, *columns))
    Phi[:, [8, 20, 25]] = Phi[:, [12]] * [1, -1, 1] + apart * Phi[:, [8, 20, 25]]
    x[[3, 12]] = rng.choice([-1, 1], (2, *columns))
    x[3] *= 2
    return Phi, Phi @ x + 0.5 * rng.standard_normal((60, *columns))


def test_a_set_is_the_fewest_like_columns_that_reach_the_level():
    fit, x = sppsbl.fit(*twins(0, apart=0.3)), np.zeros((100, 30))
    x[:, 3], x[:60, 12], x[60:90, 20], x[90:96, 8], x[96:, 25] = 2, 1, -1, 1, 1
    x[::2, 5], x[1::2, 5] = 1.1, -1  # always large, but of no certain sign
    for level, expected in {0.5: [12], 0.85: [12, 20], 0.95: [8, 12, 20]}.items():
        sets = credible_sets.of_draws(fit, x, fit.noise_std, level, 0)
        assert [list(one) for one in sets] == [[3], expected]


def test_a_set_holds_all_that_the_data_cannot_tell_apart():
    fit, x = sppsbl.fit(*twins(0)), np.zeros((100, 30))
    x[:, 12] = 1  # as if a chain had never left one of them
    (found,) = credible_sets.of_draws(fit, x, fit.noise_std, 0.95, 0)
    assert list(found) == [8, 12, 20, 25]


@pytest.mark.parametrize("options", [{}, {"joint": True}, {"standardize": True}], ids=str)
def test_twin_columns_share_one_set(options):
    Phi, y = twins(1, (3,) * ("joint" in options))
    Phi = Phi * np.geomspace(1, 1e3 if "standardize" in options else 1, 30)
    quick = sppsbl.approximate(sppsbl.fit(Phi, y, coupling="sbl", **options), progress=False)
    assert [list(one) for one in quick.credible_sets(0.97)] == [[3], [8, 12, 20, 25]]


def test_the_report_gives_its_sets_in_words_and_in_a_plot():
    names = {"coefficient": [f"snp{i}" for i in range(30)]}
    report = sppsbl.validate(*twins(1), coupling="sbl", coords=names, draws=150, progress=False)
    assert [list(one) for one in report.credible_sets()] == [[3], [8, 12, 20, 25]]
    assert "a set of 4 snp8, snp12, snp20, snp25" in " ".join(repr(report).split())
    lines = sppsbl.plots.credible_sets(report).axes[0].lines[1:]
    assert [list(line.get_xdata()) for line in lines] == [[3], [8, 12, 20, 25]]
    assert [line.get_label() for line in lines] == ["{snp3}", "{snp8 and 3 more}"]
    with pytest.raises(ValueError, match="need the posterior"):
        sppsbl.plots.credible_sets(report.fit)
    with pytest.raises(ValueError, match="level is 95"):
        report.credible_sets(95)


@pytest.mark.parametrize("name", ["separate", "positive joint"])
def test_without_like_columns_ep_and_the_draws_give_the_same_single_coefficients(name):
    quick = sppsbl.approximate(fit := sppsbl.fit(**example(name).given))
    x, column = (
        values_of(sppsbl.sample(fit, draws=60, progress=False), "x"),
        int(name == "separate"),
    )
    found = np.ravel(quick.credible_sets(column=column))
    assert sorted(found) == [5, 6, 7, 8, 9]
    assert sorted(np.ravel(credible_sets.of_draws(fit, x, fit.noise_std, 0.95, column))) == sorted(
        found
    )


def test_the_noise_of_predictions_is_not_that_which_made_the_draws():
    Phi = np.random.default_rng(5).standard_normal((8, 2))
    options = {"intercept": True, "chains": 1, "warmup": 0, "draws": 200, "progress": False}
    draws = sppsbl.sample(Phi, 2 + Phi[:, 0], 1.0, **options)
    y, mean = (sppsbl.predict(draws, np.zeros((9, 2)), noise=n).values[0] for n in (True, False))
    assert abs(np.corrcoef((y - mean)[:, 0], mean[:, 0])[0, 1]) < 4 / np.sqrt(200)


def test_a_generator_serves_as_a_seed(base, tmp_path):
    fits = [sppsbl.fit(base.Phi, base.y, seed=np.random.default_rng(1)) for _ in range(2)]
    assert fits[0].seed == fits[1].seed != 0
    rng = np.random.default_rng(1)
    first, second = (sppsbl.approximate(fits[0], seed=rng, progress=False) for _ in range(2))
    assert (first.mean != second.mean).any()
    sppsbl.save(first, tmp_path / "quick.npz")
    again = sppsbl.approximate(fits[0], seed=sppsbl.load(tmp_path / "quick.npz").seed)
    np.testing.assert_array_equal(again.mean, first.mean)


def test_every_flag_is_checked(base, report):
    data, fit = (base.Phi, base.y), report.fit
    calls = [(f, data) for f in (sppsbl.fit, sppsbl.fit_image, sppsbl.sample, sppsbl.validate)]
    calls += [(sppsbl.approximate, [fit]), (sppsbl.predict, [report, base.Phi]), (fit.predict, [])]
    calls += [(sppsbl.model.generative, data), (sppsbl.model.collapsed, data)]
    calls += [(lambda **flag: sppsbl.SPPRegressor(**flag).fit(*data), [])]
    for function, given in calls:
        shown = sppsbl.SPPRegressor if function is calls[-1][0] else function
        for name, parameter in inspect.signature(shown).parameters.items():
            if isinstance(parameter.default, bool):
                with pytest.raises(ValueError, match=f"{name} is 'False'; give True or False"):
                    function(*given, **{name: "False"})


@pytest.mark.parametrize("first", ["0800-01-01", "1659-03-01T12:00:01", "2500-01-01"])
def test_draws_keep_dates_of_any_century(base, first, tmp_path):
    dates = np.datetime64(first, "us") + np.arange(20) * np.timedelta64(4000, "D")
    draws = sppsbl.sample(base.Phi, base.y, coords={"measurement": dates}, **SHORT)
    sppsbl.save(draws, tmp_path / "draws.nc")
    found = sppsbl.load(tmp_path / "draws.nc").observed_data["measurement"]
    np.testing.assert_array_equal(found, dates)


def test_the_table_of_a_report_is_of_what_it_judged(report, tmp_path):
    quick = sppsbl.approximate(report.fit, progress=False)
    sppsbl.save(sppsbl.compare(quick, report.posterior), tmp_path / "report.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "report.csv")["std"], quick.std)


def test_a_set_of_joint_snapshots_is_judged_by_their_mean_square():
    fit, x = sppsbl.fit(*twins(0, (4,)), joint=True), np.zeros((100, 30, 4))
    level = fit.noise_std / np.linalg.norm(twins(0)[0][:, 3])
    x[:, 3], x[:20, 3] = 1.5 * level, 0.6 * level  # above the noise in 80% of the draws
    assert [len(credible_sets.of_draws(fit, x, fit.noise_std, p, 0)) for p in (0.7, 0.9)] == [1, 0]


def test_a_credible_set_says_how_alike_its_columns_are():
    rng = np.random.default_rng(0)
    Phi = rng.normal(size=(40, 8))
    Phi[:, 5] = 2 * Phi[:, 1] + 0.05 * rng.normal(size=40)
    fit = sppsbl.fit(
        Phi, Phi[:, 1] + 0.3 * rng.normal(size=40), 0.3, coupling="sbl", standardize=True
    )
    sets = sppsbl.approximate(fit, progress=False).credible_sets()
    cosine = Phi[:, 1] @ Phi[:, 5] / np.prod(np.linalg.norm(Phi[:, [1, 5]], axis=0))
    assert [members.tolist() for members in sets] == [[1, 5]]
    assert sets.purity == pytest.approx([cosine])
    assert not sets.why_empty


@pytest.mark.filterwarnings("ignore::sppsbl.ModelWarning")
def test_an_empty_list_of_credible_sets_says_why():
    sets = sppsbl.approximate(sppsbl.fit(np.eye(12), np.full(12, 0.1), 1.0)).credible_sets()
    assert sets == []
    assert "probability 0.95: the likeliest has" in repr(sets)


def test_a_given_noise_that_is_raised_to_the_floor_is_not_called_given(base):
    assert "0.01 (given)" in repr(sppsbl.fit(base.Phi, base.y, 0.01))
    assert "rounding allows; 1e-12 was given" in repr(
        sppsbl.fit(base.Phi, base.Phi @ base.x, 1e-12)
    )
