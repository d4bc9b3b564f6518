"""The `sppsbl` command."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

import click

import sppsbl
from sppsbl import options
from sppsbl.validation.output import write_figure

BAD_INPUT, INTERRUPTED = 2, 130
VERDICTS = {"agree": 0, "disagree": 3, "inconclusive": 4}
FILES = """\b
PROBLEM is one .npz, .mat, HDF5 or .xlsx file that holds Phi (or A) and y (or Y).
PHI and Y may also be .npy, Matrix Market or delimited text. FILE:NAME picks an array."""
EXITS = """\b
Exit codes: 0 done or "agree"; 2 bad input; 3 "disagree"; 4 "inconclusive"."""


@click.group(epilog=EXITS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(sppsbl.__version__, prog_name="sppsbl")
def cli() -> None:
    """Bayesian recovery of a block-sparse x from y = Phi @ x + noise."""


@cli.command(epilog=f"{FILES}\n\n{EXITS}")
@options.problem_options
def fit(out: tuple[str, ...], plot: str | None, **given: Any) -> int:
    """Recover x by EM, and print a summary."""
    result = _run(sppsbl.fit, "fit", out, plot, given)
    if plot:
        write_figure(plot, result.plot())
    return 0


@cli.command(epilog=f"{FILES}\n\n{EXITS}")
@options.problem_options
def approximate(out: tuple[str, ...], plot: str | None, **given: Any) -> int:
    """Fit by EM, then add honest error bars from the fast posterior."""

    def both(**arguments: Any) -> sppsbl.Approximation:
        fitted = sppsbl.fit(**arguments)
        return sppsbl.approximate(fitted, seed=fitted.seed, progress=arguments["progress"])

    result = _run(both, "approximation", out, plot, given)
    if plot:
        write_figure(plot, result.plot())
    return 0


@cli.command(epilog=f"{FILES}\n\n{EXITS}")
@options.problem_options
@click.option(
    "--sampler",
    type=click.Choice(["gibbs", "nuts"]),
    default="gibbs",
    show_default=True,
    help="Gibbs is the faster.",
)
@click.option(
    "--chains", type=click.IntRange(1), default=4, show_default=True, help="Markov chains."
)
@click.option("--warmup", type=click.IntRange(0), help="Draws to discard from each chain.")
@click.option(
    "--draws",
    type=click.IntRange(1),
    help="Draws to keep from each chain.  [default: until R-hat <= 1.01 and ESS >= 400]",
)
@click.option(
    "--max-draws", type=click.IntRange(1), help="The budget for that.  [default: 5000; NUTS 2000]"
)
def validate(out: tuple[str, ...], plot: str | None, **given: Any) -> int:
    """Fit by EM, sample the posterior, and say whether they agree."""
    report = _run(sppsbl.validate, "report", out, plot, given)
    if plot:
        write_figure(plot, report.plot())
    return VERDICTS[report.verdict]


@cli.command(epilog=EXITS)
@click.option(
    "--plot",
    "--out",
    default="sppsbl-demo.png",
    show_default=True,
    metavar="FILE",
    help="Where the picture goes.",
)
@options.seed
@options.quiet
def demo(plot: str, seed: int, quiet: bool) -> int:
    """Recover a real ECG from half as many measurements, and check it."""
    from sppsbl.validation.metrics import nmse
    from sppsbl.validation.signals import ecg

    options.check_picture(plot)
    Phi, y, truth, noise_std = ecg(seed)
    click.echo(
        f"An ECG of {len(truth)} samples, seen through {len(y)} random measurements at 25 dB."
    )
    report = sppsbl.validate(Phi, y, basis="sym4", seed=seed, progress=not quiet)
    click.echo(f"\n{report.fit}\n\n{report}\n")
    click.echo(
        f"EM's NMSE is {nmse(report.fit.signal, truth):.4f}. "
        f"The noise, which it was not told, is {noise_std:.3g}."
    )
    write_figure(plot, report.plot(truth))
    click.echo(f"Saved {plot}")
    return VERDICTS[report.verdict]


@cli.command()
@click.argument("name", required=False)
@click.option(
    "--trials",
    type=click.IntRange(1),
    help="Problems in each case.  [default: the experiment's own]",
)
@click.option(
    "--slow-trials",
    type=click.IntRange(0),
    help="How many of them the slow comparison methods run too.",
)
@options.seed
@click.option(
    "--quick", is_flag=True, help="Few trials and fewer cases, to see the shape of the result."
)
@click.option("--audio", metavar="WAV", help="The recording, for the audio experiments.")
@click.option("--images", metavar="FOLDER", help="The pictures, for the image experiment.")
@click.option(
    "--out",
    "-o",
    default="results",
    show_default=True,
    metavar="FOLDER",
    help="Finished trials are kept here, and a rerun resumes.",
)
@click.option(
    "--workers", type=click.IntRange(1), help="Local processes.  [default: one for each core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@options.quiet
def reproduce(
    name: str | None, workers: int | None, scheduler: str | None, quiet: bool, **given: Any
) -> int:
    """Rerun an experiment of the paper. Without NAME, list them."""
    from sppsbl.validation.experiments import EXPERIMENTS
    from sppsbl.validation.runner import executor_for

    if name is None:
        for key, experiment in EXPERIMENTS.items():
            click.echo(f"{key:<16} {experiment.title}")
        return 0
    with executor_for(workers, scheduler) as executor:
        outcome = sppsbl.reproduce(name, executor=executor, progress=not quiet, **given)
    click.echo(f"{outcome}\nSaved {name}.csv, {name}.md and {name}.png in {given['out']}")
    return 0


def _run(
    function: Any, kind: str, out: tuple[str, ...], plot: str | None, given: dict[str, Any]
) -> Any:
    options.check_outputs(kind, out, plot, given)
    arguments = options.as_arguments(given)
    try:
        result = function(**arguments)
    except ValueError as error:
        files = [given["first"], given["second"]] + [given["graph"]] * ("graph" in str(error))
        raise ValueError(f"{', '.join(filter(None, files))}: {error}") from None
    for path in out:
        sppsbl.save(result, path)
    click.echo(result)
    for path in out:
        click.echo(f"Saved {path}")
    return result


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and exit with its code. An error is one line, with no traceback."""
    code = BAD_INPUT
    try:
        with _plain_output():
            code = cli.main(arguments, "sppsbl", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        _say("error", f"{error.format_message()} See --help.")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _say("error", str(error) or "out of memory. Use a smaller problem.")
    except BrokenExecutor:
        _say("error", "a worker died, perhaps out of memory. Run again with fewer --workers.")
    except click.Abort:
        _say("error", "interrupted.")
        code = INTERRUPTED
    sys.exit(code)


@contextmanager
def _plain_output() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy console has no β
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", str(message))
        yield


def _say(kind: str, message: str) -> None:
    click.echo(f"{kind}: {' '.join(message.split())}", err=True)
