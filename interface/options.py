"""The command line's options, under the headings of its help."""

from collections.abc import Callable
from typing import Any

import click

from sppsbl.inference.em.updates import RULES
from sppsbl.inference.linear.e_step import METHODS
from sppsbl.model.coupling import COUPLINGS

quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress bar.")
seed = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of all randomness."
)

GROUPS = {
    "Output": [
        click.option(
            "--out",
            "-o",
            multiple=True,
            metavar="FILE",
            help="Save the result: .npz, .mat, .nc, .csv, or .html for a report. May be repeated.",
        ),
        click.option("--plot", metavar="FILE", help="Save a picture: .png, .pdf, .svg or .jpg."),
        quiet,
    ],
    "One table for both Phi and y": [
        click.option(
            "--response",
            multiple=True,
            metavar="NAME",
            help="The column that is y; the others are Phi. May be repeated.",
        ),
        click.option(
            "--covariate",
            multiple=True,
            metavar="NAME",
            help="A column that is a covariate. May be repeated.",
        ),
        click.option(
            "--ignore",
            multiple=True,
            metavar="NAME",
            help="A column to leave out. May be repeated.",
        ),
    ],
    "The signal x": [
        click.option(
            "--prior",
            metavar="TEXT",
            help="'auto' to choose it by cross-validation, 'paper', or numbers such as a=0.2,c=5.  "
            "[default: the paper's chain, scaled to the data]",
        ),
        click.option("--positive", is_flag=True, help="x cannot be negative."),
        click.option(
            "--basis",
            metavar="NAME|FILE",
            help="dct, dft, a wavelet such as db4, or a file with a matrix.",
        ),
        click.option(
            "--graph",
            metavar="NAME|FILE",
            help="chain, ring, grid:HxW, groups:FILE with a number for each coefficient, or a "
            "file of edges (numbered from 0) or an adjacency matrix.  [default: chain]",
        ),
        click.option(
            "--reach",
            type=click.IntRange(1),
            default=1,
            help="Tie coefficients up to this many steps apart.",
        ),
        click.option("--joint", is_flag=True, help="The columns of y share one support."),
        click.option(
            "--coupling",
            type=click.Choice(list(COUPLINGS)),
            default="spp",
            show_default=True,
            help="How neighbours share precisions.",
        ),
        click.option(
            "--beta", type=float, help="The fixed beta of pc-sbl and a-ebsbl.  [default: 1]"
        ),
        click.option("--real", is_flag=True, help="x is real although Phi or y is complex."),
        click.option(
            "--standardize", is_flag=True, help="The columns of Phi are in different units."
        ),
    ],
    "The measurements y": [
        click.option(
            "--noise-std",
            metavar="NUMBER|FILE",
            help="The noise's standard deviation, in units of y.  [default: learned]",
        ),
        click.option(
            "--noise-cov",
            metavar="FILE",
            help="The noise's covariance, or a variance for each row, up to --noise-std.",
        ),
        click.option("--robust", is_flag=True, help="A few rows are far noisier; find which."),
        click.option("--intercept", is_flag=True, help="y has a baseline."),
        click.option("--covariates", metavar="FILE", help="Further columns, under a flat prior."),
        click.option(
            "--missing",
            type=click.Choice(["raise", "drop"]),
            default="raise",
            show_default=True,
            help="What to do with rows where y is NaN or empty.",
        ),
    ],
    "The solver": [
        click.option(
            "--update",
            type=click.Choice(list(RULES)),
            default="paper",
            show_default=True,
            help="Algorithm 1, or the exact posterior mode.",
        ),
        click.option(
            "--method",
            type=click.Choice(METHODS),
            default="auto",
            show_default=True,
            help="The route of the E-step.",
        ),
        click.option(
            "--max-iter", type=click.IntRange(1), help="The most EM iterations.  [default: 500]"
        ),
        click.option(
            "--tol",
            type=float,
            help="EM stops at a step this small, in standard deviations.  [default: 0.05]",
        ),
        seed,
    ],
    "Reading tables": [
        click.option(
            "--decimal",
            type=click.Choice([".", ","]),
            help="Text: the decimal mark, where a file leaves it open.",
        ),
        click.option(
            "--header/--no-header",
            default=None,
            help="Tables: whether the first row, even of numbers, is a header; in every file.",
        ),
        click.option(
            "--index/--no-index",
            default=None,
            help="Tables: whether the first column, even of numbers, is labels; in every file.",
        ),
        click.option(
            "--encoding",
            metavar="NAME",
            help="Text: the code page, such as cp1251, if it is not Unicode.",
        ),
    ],
}


class GroupedHelp(click.Command):
    """A command whose help lists its options under the headings of `GROUPS`."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Those of sampling, which `validate` adds, come last."""
        headings = {
            option(click.Command(None)).params[0].name: heading
            for heading, group in GROUPS.items()
            for option in group
        }
        sections: dict[str, list] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                other = "Help" if "--help" in parameter.opts else "Sampling"
                sections.setdefault(headings.get(parameter.name, other), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def problem_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The arguments and options that `fit`, `approximate` and `validate` share."""
    for option in reversed([option for group in GROUPS.values() for option in group]):
        command = option(command)
    command = click.argument("second", metavar="[Y]", required=False)(command)
    return click.argument("first", metavar="PROBLEM|PHI")(command)
