"""Programs keep working: what they saw of a release they still see. Additions pass."""

import inspect
import json

import jax
import numpy as np
import numpyro
import programs
import pytest
from dense import DATA
from numpyro import handlers
from numpyro.distributions import Normal
from numpyro.infer import Predictive
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import potential_energy
from scipy import stats

import sppsbl
from sppsbl.cli import main
from sppsbl.model import precision_prior, space_power_prior

RECORDS = [json.loads(path.read_text()) for path in sorted(DATA.glob("release-*.json"))]


@pytest.mark.parametrize("name", programs.PROGRAMS)
def test_a_program_sees_what_it_saw(name):
    now = programs.outlines(name)
    then = [(key, value) for record in RECORDS for key, value in record.get(name, {}).items()]
    assert then
    if name == "signatures":  # a required argument may gain a default
        required = repr(inspect.Parameter.empty)
        then = [(k, [v[0], now[k][1]] if v[1] == required else v) for k, v in then]
    assert [(key, now.get(key, "gone")) for key, _ in then] == then


@pytest.mark.parametrize("name", ["coefficient", "edge", "measurement"])
def test_a_model_of_the_users_may_give_its_sites_any_plain_name(name):
    def own():
        space_power_prior(4, programs.PRIOR)
        numpyro.sample(name, Normal())

    sites = jax.eval_shape(Predictive(own, num_samples=1), jax.random.key(0))
    assert {name, "alpha", "x"} <= sites.keys()
    assert jax.eval_shape(handlers.seed(AutoNormal(own), 0))["alpha"].shape == (4,)


def notes_of(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(f"fit {line} -o f.npz".split())
    return sppsbl.load("f.npz"), capsys.readouterr().err


def test_a_first_feature_of_whole_numbers_is_read_with_a_note(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (Phi, y), ages = programs.measured(), np.random.default_rng(0).permutation(60)[:24] + 20
    np.savetxt("Phi.csv", np.c_[ages, Phi], delimiter=",", fmt="%.17g")
    np.savetxt("y.txt", y)
    fit, notes = notes_of("Phi.csv y.txt", capsys)
    np.testing.assert_array_equal(fit.mean, sppsbl.fit(np.c_[ages, Phi], y).mean)
    assert "is read as data; --index" in notes


def test_the_flags_say_what_they_cut_from_each_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("Phi.csv", "Y.csv"), programs.measured((3,)), strict=True):
        np.savetxt(name, table, delimiter=",")
    fit, notes = notes_of("Phi.csv Y.csv --header --index", capsys)
    assert fit.residuals.shape == (23, 2)
    for name in ("Phi.csv", "Y.csv"):
        assert f"{name}: --header cuts line 1 (" in notes
        assert f"{name}: --index cuts column 1 (" in notes


@pytest.mark.parametrize("coupling", ["spp", "pc-sbl"])
def test_the_borrowed_prior_has_its_density_in_the_coordinates_of_nuts(coupling):
    logs = {"alpha": np.linspace(-1, 2, 4), "beta": np.linspace(0, 1, 3)}
    terms = [stats.loggamma.logpdf(logs["alpha"] + np.log(1e-2), 0.3)]
    terms += [stats.loggamma.logpdf(logs["beta"] + np.log(2), 5)] * (coupling == "spp")
    logs = logs if coupling == "spp" else {"alpha": logs["alpha"]}
    energy = potential_energy(precision_prior, (4, programs.PRIOR, coupling), {}, logs)
    assert -energy == pytest.approx(np.concatenate(terms).sum(), rel=1e-5)
