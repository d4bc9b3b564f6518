"""The limit on memory holds, wherever it comes from."""

import subprocess
import sys
import tracemalloc

import pytest

import sppsbl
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
