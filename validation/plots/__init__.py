"""Pictures of a `Fit` or a `Report`. Each function returns a matplotlib figure.

`column` picks one of several signals. Complex values are drawn as magnitudes. `truth` is shaped
like the array that is drawn, and in its units.
"""

from sppsbl.validation.plots.arviz_views import energy, forest, predictive, rank, trace
from sppsbl.validation.plots.estimates import agreement, coefficients, inclusion, overview, signal
from sppsbl.validation.plots.hyperparameters import convergence, heatmaps
from sppsbl.validation.plots.rows import residuals

__all__ = [
    "agreement",
    "coefficients",
    "convergence",
    "energy",
    "forest",
    "heatmaps",
    "inclusion",
    "overview",
    "predictive",
    "rank",
    "residuals",
    "signal",
    "trace",
]
