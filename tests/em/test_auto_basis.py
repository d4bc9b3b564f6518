"""The smooth bases, basis="auto", and the advice to use it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import pywt.data
from scipy.fft import idct

import sppsbl
from sppsbl.cli import main
from sppsbl.model.data.graph_bases import atoms_on
from sppsbl.model.matrices.operators import to_dense
from sppsbl.validation.metrics import nmse
from sppsbl.validation.signals import heteroscedastic, measure

N = 96
AT = np.arange(N)
PEAKS = np.exp(-0.5 * ((AT - 30) / 4) ** 2) + 0.6 * np.exp(-0.5 * ((AT - 70) / 2.5) ** 2)
TONES = idct(1.0 * ((AT >= 40) & (AT < 45)), norm="ortho")


def atoms(graph, name):
    basis, own = atoms_on(graph, name)
    return to_dense(basis), own


def tried(fit):
    return {entry.basis for entry in fit.selection}


def test_pairs_on_a_chain_are_a_moving_average():
    B, own = atoms(sppsbl.chain(5), "pairs")
    expected = np.eye(5) + np.eye(5, k=1)
    np.testing.assert_allclose(B, expected / np.linalg.norm(expected, axis=0))
    assert own == sppsbl.chain(5)


def test_bumps_on_a_ring_are_repeated_moving_averages_of_every_second_node():
    B, own = atoms(sppsbl.ring(64), "bumps")
    kernel = np.ones(1)
    for _ in range(4):
        kernel = np.convolve(kernel, np.ones(3))
    np.testing.assert_allclose(B[6:15, 64 + 5], kernel / np.linalg.norm(kernel))
    assert B.shape == (64, 64 + 32 + 16 + 8)
    np.testing.assert_array_equal(B[:, :64], np.eye(64))
    layer = np.repeat([0, 1, 2, 3], [64, 32, 16, 8])
    assert (layer[own.edges[:, 0]] == layer[own.edges[:, 1]]).all()
    assert len(own.edges) == own.n  # each layer is a ring


@pytest.mark.parametrize("name", ["pairs", "bumps"])
@pytest.mark.parametrize(
    "graph",
    [sppsbl.chain(2), sppsbl.grid(6, 7), sppsbl.groups([0, 0, 0, 1, 2, 2]), sppsbl.chain(30, 3)],
    ids=repr,
)
def test_atoms_are_not_negative_have_norm_one_and_cover_every_position(graph, name):
    B, own = atoms(graph, name)
    assert B.min() >= 0
    assert B.any(axis=1).all()
    assert own.n == B.shape[1]
    np.testing.assert_allclose(np.linalg.norm(B, axis=0), 1)


@pytest.mark.parametrize("name", ["pairs", "bumps"])
def test_an_atom_hardly_crosses_a_weak_edge(name):
    weights = np.where(np.arange(39) == 19, 1e-4, 1.0)
    B, _ = atoms(sppsbl.Graph(40, sppsbl.chain(40).edges, weights=weights), name)
    assert np.minimum(B[:20].max(axis=0), B[20:].max(axis=0)).max() < 0.01


@pytest.mark.parametrize(("signal", "name"), [(PEAKS, "bumps"), (TONES, "dct")])
def test_the_basis_that_suits_is_chosen(signal, name):
    Phi, y, x, _ = measure(signal, 36, 25, seed=0)
    fit = sppsbl.fit(Phi, y, basis="auto")
    assert fit.basis == fit.selection.winner.basis == name
    assert nmse(fit.signal, x) < nmse(sppsbl.fit(Phi, y, prior="auto").mean, x) / 3
    assert tried(fit) == {None, "pairs", "bumps", "dct", "sym4"}
    assert "the estimate is `signal`" in repr(fit)
    assert name in repr(fit.selection)
    assert not fit.warnings

    # The winner can be asked for by name.
    if fit.selection.winner.reach <= 1:
        again = sppsbl.fit(Phi, y, basis=name, coupling=fit.coupling, prior=fit.prior, start=fit)
        assert nmse(again.signal, fit.signal) < 1e-3


def test_where_no_basis_helps_the_fit_is_that_of_the_chosen_prior():
    Phi, y, _, _ = heteroscedastic(seed=0, m=40, n=80, nonzeros=12, blocks=2, snr=25)
    fit = sppsbl.fit(Phi, y, basis="auto")
    plain = sppsbl.fit(Phi, y, prior="auto")
    assert fit.basis is None
    np.testing.assert_array_equal(fit.signal, plain.mean)
    assert plain.selection[0]._fields == fit.selection[0]._fields[:-1]
    draws = sppsbl.sample(fit, chains=1, warmup=2, draws=4, progress=False)
    np.testing.assert_array_equal(draws.posterior["signal"], draws.posterior["x"])


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"positive": True}, {"pairs", "bumps"}),
        ({"graph": sppsbl.grid(8, 12)}, {"pairs", "bumps"}),
        ({"graph": sppsbl.ring(N)}, {"pairs", "bumps", "dct", "sym4"}),
        ({"standardize": True}, set()),
        ({"graph": sppsbl.Graph(N, [])}, set()),
    ],
)
def test_only_bases_that_suit_the_options_are_tried(options, names):
    Phi, y, _, _ = measure(PEAKS, 36, 25, seed=1)
    fit = sppsbl.fit(Phi, y, basis="auto", prior=sppsbl.Prior(a=0.3), **options)
    assert tried(fit) == {None} | names
    assert len(fit.selection) == 1 + len(names)
    assert fit.prior.a == 0.3
    assert ("none suits these options" in repr(fit)) == (not names)


def test_a_positive_signal_and_its_band_stay_positive():
    Phi, y, _, _ = measure(PEAKS[::4], 24, 15, seed=2)
    fit = sppsbl.fit(Phi, y, basis="pairs", positive=True)
    assert fit.signal.min() >= 0
    with warnings.catch_warnings(action="ignore", category=sppsbl.ConvergenceWarning):
        low, _ = sppsbl.approximate(fit, progress=False).interval(0.999, signal=True)
    assert low.min() == 0


def test_atoms_do_not_take_the_place_of_a_baseline():
    rng = np.random.default_rng(0)
    Phi = np.tril(0.85 ** abs(np.subtract.outer(AT, AT)))
    y = Phi @ (AT % 30 == 20) + 1 + np.sin(AT / 12) + 0.03 * rng.standard_normal(N)
    fit = sppsbl.fit(Phi, y, basis="auto", positive=True, intercept=True)
    floor = np.quantile(fit.signal, 0.1) * Phi.sum(axis=1).mean()
    assert fit.basis is None or floor < 1.5 * fit.noise_std


def test_the_name_of_the_basis():
    Phi, y, _, _ = measure(PEAKS, 36, 25, seed=0)
    for basis, name in [(None, None), ("DCT", "dct"), ("Bumps", "bumps"), (np.eye(N), "matrix")]:
        assert sppsbl.fit(Phi, y, basis=basis).basis == name


def test_the_labels_of_the_columns_follow_the_signal():
    Phi, y, _, _ = measure(PEAKS, 36, 25, seed=0)
    table = pd.DataFrame(Phi, columns=pd.Index(400.0 + 2 * AT, name="nm"))
    fit = sppsbl.fit(table, y, basis="auto")
    assert set(fit.coords) == {"position"}
    np.testing.assert_array_equal(fit.coords["position"], table.columns)
    np.testing.assert_allclose(fit.predict(table.iloc[:, ::-1]), Phi @ fit.signal)

    regressor = sppsbl.SPPRegressor(basis="auto", fit_intercept=False).fit(table, y)
    np.testing.assert_allclose(regressor.coef_, fit.signal)
    np.testing.assert_allclose(regressor.coef_std_, fit.signal_std)
    np.testing.assert_allclose(regressor.predict(table), Phi @ fit.signal)


@pytest.mark.parametrize("signal", [PEAKS, 1.0 * (AT == 7) - (AT == 50)], ids=["bumps", "none"])
def test_the_command_writes_the_signal_whatever_is_chosen(signal, tmp_path):
    Phi, y, _, _ = measure(signal, 36, 25, seed=0)
    np.savez(tmp_path / "problem.npz", Phi=Phi, y=y)
    with pytest.raises(SystemExit) as ended:
        main(["fit", str(tmp_path / "problem.npz"), "--basis", "auto", "-o", f"{tmp_path}/x.csv"])
    assert ended.value.code == 0
    expected = sppsbl.fit(Phi, y, basis="auto").signal
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "x.csv")["signal"].dropna(), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "bumps", "graph": sppsbl.Graph(N, [])}, "the graph has no edges"),
        ({"basis": "auto", "coupling": np.eye(N)}, "cannot be combined with a coupling matrix"),
        ({"basis": "auto", "coords": {"position": AT, "coefficient": AT}}, "'position' alone"),
        ({"basis": "auto", "start": PEAKS}, "give an earlier Fit"),
        ({"basis": "auto", "prior": "best"}, "prior"),
    ],
)
def test_what_cannot_be_served_is_refused(options, message):
    Phi, y, _, _ = measure(PEAKS, 36, 25, seed=0)
    with pytest.raises(ValueError, match=message):
        sppsbl.fit(Phi, y, **options)


@pytest.mark.parametrize("prior", [None, "auto"])
def test_a_plain_fit_of_a_recording_advises_a_basis(prior):
    Phi, y, _, _ = measure(pywt.data.ecg()[:256:2] + 60.0, 50, 25, seed=0)
    assert "pass basis='auto'" in " ".join(sppsbl.fit(Phi, y, prior=prior).warnings)


def test_the_few_smooth_signals_among_many_are_named():
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((40, N))
    X = np.zeros((N, 12))
    for column, first in enumerate(rng.choice(N - 6, 12)):
        X[first : first + 6, column] = rng.standard_normal(6)
    X[:, 7] = PEAKS
    fit = sppsbl.fit(Phi, Phi @ X + 0.03 * rng.standard_normal((40, 12)), basis="auto")
    assert fit.basis is None
    (advice,) = [text for text in fit.warnings if "fit such columns by themselves" in text]
    assert advice.startswith("In column 7 of y")
