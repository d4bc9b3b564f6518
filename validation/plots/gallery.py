"""Which plots a report's page holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from sppsbl.validation.plots.arviz_views import energy, forest, rank, trace
from sppsbl.validation.plots.estimates import agreement, coefficients, inclusion, signal
from sppsbl.validation.plots.hyperparameters import convergence, heatmaps
from sppsbl.validation.plots.rows import residuals

if TYPE_CHECKING:
    from sppsbl.validation.report import Report


def gallery(report: Report, label: str) -> Iterator[tuple[str, Figure]]:
    """The captions and figures of a report's page."""
    first = " (first column)" if report.fit.mean.ndim > 1 else ""
    yield f"The signal{first}", signal(report, label=label)
    if report.fit.problem.basis:
        yield f"Its coefficients{first}", coefficients(report)
    yield "EM against the posterior", agreement(report)
    yield "Which coefficients matter", inclusion(report)
    yield "Leave-one-out residuals", residuals(report)
    yield "Variance and coupling", heatmaps(report)
    yield "EM's convergence", convergence(report)
    if report.figures["ess"] > 20:  # ArviZ cannot estimate densities from stuck chains
        yield "The largest coefficients", forest(report)
        yield "Traces", trace(report)
        yield "Ranks by chain", rank(report)
        if "energy" in report.posterior.sample_stats:
            yield "Energy", energy(report)
