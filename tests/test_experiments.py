import subprocess
import sys
import time

import numpy as np
import pytest
import pywt.data
from PIL import Image
from scipy.io import wavfile

import sppsbl
from sppsbl.validation.experiments import methods
from sppsbl.validation.experiments.audio import read_audio
from sppsbl.validation.runner import executor_for, run_trials

TRIALS = {"trials": 12, "slow_trials": 0, "progress": False}


@pytest.fixture(scope="module")
def uninterrupted():
    return sppsbl.reproduce("heteroscedastic", **TRIALS)


def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path, uninterrupted):
    journal = tmp_path / "heteroscedastic.jsonl"
    line = "-m sppsbl reproduce heteroscedastic -q --trials 500 --slow-trials 0 --workers 1 --out"
    with subprocess.Popen([sys.executable, *line.split(), tmp_path]) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_bytes().count(b"\n") > 3
        ):
            time.sleep(0.02)
        process.kill()
    kept = journal.read_bytes()
    journal.write_bytes(kept + b'{"task": {"tri')
    resumed = sppsbl.reproduce("heteroscedastic", out=tmp_path, **TRIALS)
    assert resumed.rows == uninterrupted.rows
    assert journal.read_bytes().startswith(kept)
    assert journal.read_bytes().count(b"\n") == max(13, kept.count(b"\n"))
    with pytest.raises(ValueError, match="seed was 0, and is now 1"):
        sppsbl.reproduce("heteroscedastic", out=tmp_path, seed=1, **TRIALS)


def test_dask_gives_the_same_rows(uninterrupted):
    from distributed import LocalCluster

    with (
        LocalCluster(
            host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
        ) as cluster,
        executor_for(scheduler=cluster.scheduler_address) as executor,
    ):
        assert (
            sppsbl.reproduce("heteroscedastic", executor=executor, **TRIALS).rows
            == uninterrupted.rows
        )


def test_a_failing_method_is_counted_and_shown(monkeypatch):
    monkeypatch.setitem(methods.COUPLINGS, "SBL", {"max_iter": -1})
    outcome = sppsbl.reproduce("multi-pattern", trials=2, slow_trials=0, progress=False)
    assert [row["method"] for row in outcome.rows if "error" in row] == ["SBL"] * 4
    assert "max_iter is -1" in outcome.table


def test_a_failing_trial_is_a_row():
    rows = run_trials(lambda task: [{"value": 1 / task["n"]}], [{"n": 0}, {"n": 2}], settings={})
    assert rows == [
        {"n": 0, "error": "ZeroDivisionError: division by zero"},
        {"n": 2, "value": 0.5},
    ]


def test_the_table_is_paired_and_quotes_the_paper(uninterrupted):
    def errors(method):
        return np.array(
            [r["nmse"] for r in uninterrupted.rows if (r["method"], r["noise"]) == (method, "told")]
        )

    difference = errors("SBL") - errors("SPP-SBL")
    assert (
        f"{difference.mean():+.4f} ± {difference.std(ddof=1) / np.sqrt(12):.4f}"
        in uninterrupted.table
    )
    assert "0.0402, 0.9801, 0.8151" in uninterrupted.table
    assert errors("true support").mean() < errors("SPP-SBL").mean() < errors("SBL").mean()


@pytest.fixture
def media(tmp_path):
    tone = np.sin(np.arange(1000) * 0.21) * np.hanning(1000)
    wavfile.write(tmp_path / "tone.wav", 8000, (np.c_[tone, 0 * tone] * 2e4).astype(np.int16))
    Image.fromarray(pywt.data.camera()[:200, :300]).convert("RGB").save(tmp_path / "=<b>$x^$.png")
    return {"audio": tmp_path / "tone.wav", "images": tmp_path}


@pytest.mark.parametrize(
    "name",
    [
        "runtime",
        "success-rate",
        "heatmaps",
        "convergence",
        "sensitivity",
        "audio-phase",
        "audio-table",
        "images",
        "study",
    ],
)
def test_every_experiment_writes_its_three_files(name, media, tmp_path, monkeypatch):
    for slow in (
        set(methods.COUPLINGS) - {"SPP-SBL", "SPP-SBL, default prior"} if "audio" in name else ()
    ):
        monkeypatch.delitem(methods.COUPLINGS, slow)
    out = tmp_path / "out"
    outcome = sppsbl.reproduce(
        name, quick=True, trials=1, slow_trials=0, out=out, progress=False, **media
    )
    assert not [row for row in outcome.rows if "error" in row]
    assert (
        len((out / f"{name}.csv").read_text(encoding="utf-8").splitlines()) == len(outcome.rows) + 1
    )
    assert (out / f"{name}.md").read_text(encoding="utf-8") == outcome.table
    assert "<b>" not in outcome.table
    assert (out / f"{name}.png").stat().st_size > 5000


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float32])
def test_every_sample_format_gives_one_sound(tmp_path, dtype):
    sound = np.r_[np.zeros(50), 1 + np.arange(600) % 90]
    wavfile.write(tmp_path / "a.wav", 8000, (sound + 128 * (dtype == np.uint8)).astype(dtype))
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav"), sound[50:])
