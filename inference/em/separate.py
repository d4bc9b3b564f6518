"""Separate signals side by side. Each takes the steps that it would take alone.

Their values lie along a last axis, so that one NumPy call serves all. These functions pick some
signals out of nested named tuples of such values, and put them back.
"""

from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.e_step import EStep
from sppsbl.model.types import PerSignal

Tree = TypeVar("Tree")


def take(tree: Tree, signals: NDArray) -> Tree:
    """`tree` for the `signals` with these numbers. What all signals share passes through."""
    if isinstance(tree, tuple):
        return type(tree)(*(take(branch, signals) for branch in tree))
    if isinstance(tree, EStep):
        return cast(Tree, tree.only(signals))
    return cast(Tree, tree[..., signals]) if isinstance(tree, np.ndarray) and tree.ndim else tree


def put(tree: Tree, signals: NDArray, part: Tree) -> Tree:
    """A copy of `tree` in which `signals` have their values from `part`."""
    if isinstance(tree, tuple):
        pairs = zip(tree, cast(tuple, part), strict=True)
        return type(tree)(*(put(branch, signals, new) for branch, new in pairs))
    if tree is None:
        return tree
    merged = np.array(tree)
    merged[..., signals] = part
    return cast(Tree, merged)


def choose(condition: bool | NDArray, chosen: Tree, other: Tree) -> Tree:
    """`chosen` for the signals where `condition` holds, and `other` for the rest."""
    if np.ndim(condition) == 0:
        return chosen if condition else other
    signals = np.flatnonzero(condition)
    return put(other, signals, take(chosen, signals))


def dot(a: NDArray, b: NDArray) -> PerSignal:
    """Σ_i a_i b_i for each signal."""
    return a.dot(b) if a.ndim == 1 else np.einsum("ij,ij->j", a, b)
