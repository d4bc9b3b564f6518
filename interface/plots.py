"""Pictures of results: the functions of `sppsbl.validation.plots`, under a shorter name."""

from sppsbl.validation.plots import *  # noqa: F403
from sppsbl.validation.plots import __all__ as __all__
