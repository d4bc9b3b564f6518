"""The limit on memory holds, wherever it comes from."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import sppsbl
from sppsbl.inference import approximating
from sppsbl.model import graph
from sppsbl.model.base.machine import container_caps


@pytest.mark.parametrize(
    ("listed", "file"),
    [
        ("0::/jobs/mine", "jobs/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu:/other\n4:memory:/jobs/mine", "memory/jobs/mine/memory.limit_in_bytes"),
    ],
)
def test_a_containers_cap_is_found(tmp_path, listed, file):
    files = {"proc/self/cgroup": listed, "sys/fs/cgroup/jobs/mine/memory.max": "max"}
    for name, text in (files | {f"sys/fs/cgroup/{file}": "12345\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(container_caps(tmp_path)) == {12345}


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce it")
def test_ulimit_is_consulted():
    code = """
import resource
from sppsbl.model.base.machine import memory_limit
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**8,) * 2)
print(memory_limit())
"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(8e7, 0.05)


def test_warm_up_counts_toward_the_limit(base, report, monkeypatch):
    def run():
        sppsbl.sample(base.Phi, base.y, chains=1, warmup=300, draws=10, progress=False)

    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("SPPSBL_MAX_GIB", str(peak / 2**30))
    with pytest.raises(sppsbl.TooLargeError, match="warm-up"):
        run()


def peak_of(function, *arguments):
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", [np.array, csr_array, aslinearoperator])
def test_the_spread_of_many_predictions_is_found_in_blocks(base, form, monkeypatch):
    fit, rows = sppsbl.fit(base.Phi, base.y, intercept=True), np.tile(base.Phi, (30, 1))
    expected = np.tile(fit.predict(base.Phi, True)[1], 30)
    monkeypatch.setenv("SPPSBL_MAX_GIB", "0.001")
    np.testing.assert_allclose(fit.predict(form(rows), True)[1], expected)


def test_ep_on_positive_snapshots_keeps_to_the_limit(base, monkeypatch):
    Y = base.y[:, None] + 0.01 * np.random.default_rng(0).standard_normal((20, 40))
    fit = sppsbl.fit(base.Phi, Y, joint=True, positive=True)
    expected, _ = approximating._by_ep(fit, 0, 1)
    monkeypatch.setenv("SPPSBL_MAX_GIB", str(2**-8))
    (found, _), peak = peak_of(approximating._by_ep, fit, 0, 1)
    np.testing.assert_allclose(found.mean, expected.mean)
    assert peak < 2**22


def test_a_long_reach_is_refused_before_any_of_it_is_built(monkeypatch):
    monkeypatch.setattr(graph, "edges_by_distance", None)
    monkeypatch.setenv("SPPSBL_MAX_GIB", "0.5")
    for build in (lambda: sppsbl.chain(10**5, 5000), lambda: sppsbl.grid(200, 200, 20)):
        with pytest.raises(sppsbl.TooLargeError, match="shorter reach"):
            build()
