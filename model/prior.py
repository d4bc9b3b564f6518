"""The six hyperparameters of the Gamma priors on α, β and γ."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sppsbl.model.checks import as_amount
from sppsbl.model.types import PerSignal

Value = float | tuple[float, ...] | None


class Hyper(NamedTuple):
    """A prior as the numerical code reads it: numbers, or arrays with one entry for each signal."""

    a: PerSignal
    b: PerSignal
    c: PerSignal
    d: PerSignal
    g: PerSignal
    h: PerSignal


@dataclass(frozen=True)
class Prior:
    """α ~ Gamma(a, b), β ~ Gamma(c, d) and γ ~ Gamma(g, h), each by shape and rate.

    A number left out is set from the data, so that results do not depend on units; `fit.prior`
    holds all six. When y holds L separate signals, a number may also be L numbers.

    Attributes:
        a: Pressure toward zero. No units.
        b: With `a`, the level that counts as zero. In units of x².
        c: Shape of the coupling. No units.
        d: Rate of the coupling; EM keeps β near c / d or below it. No units.
        g: Weight of the prior on the noise, worth 2g measurements. No units.
        h: With `g`, the noise variance expected, h / g. In units of y².
    """

    a: Value = None
    b: Value = None
    c: Value = None
    d: Value = None
    g: Value = None
    h: Value = None

    def __post_init__(self) -> None:
        for name in Hyper._fields:
            if (value := getattr(self, name)) is None:
                continue
            if type(value) is float and 0 < value < math.inf:
                continue
            array = as_amount(value, f"Prior {name}")
            if array.ndim > 1 or array.size == 0 or (array <= 0).any():
                raise ValueError(f"Prior {name} is {value!r}; give a number above 0.")
            object.__setattr__(self, name, tuple(array.tolist()) if array.ndim else array.item())

    @classmethod
    def paper(cls) -> "Prior":
        """The paper's setting: a = b = g = h = 1e-4, c = 10, d = 1. It depends on units."""
        return cls(a=1e-4, b=1e-4, c=10, d=1, g=1e-4, h=1e-4)


PAPER = Prior.paper()
PriorLike: TypeAlias = Prior | Literal["auto"] | None


def numbers(prior: Prior) -> Hyper:
    """`prior` with arrays for its tuples; what was left out stays None."""
    values = (getattr(prior, name) for name in Hyper._fields)
    return Hyper(*(np.array(value) if isinstance(value, tuple) else value for value in values))
