"""Bayesian recovery of block-sparse signals: fast EM, checked against the full posterior."""

from sppsbl.api import compare, fit, fit_image, gibbs_kernel, sample, validate
from sppsbl.inference.result import Fit
from sppsbl.inference.solve import ConvergenceWarning
from sppsbl.model.checks import TooLargeError
from sppsbl.model.graph import Graph, chain, grid, ring
from sppsbl.model.prior import Prior

__version__ = "0.1.0"
