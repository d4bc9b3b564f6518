"""Rows of Φ that are near twins, such as two scans of one sample."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.operators import Operator
from sppsbl.model.scalars import abs2, as_parts

NEAR = 0.15  # the distance between twins, over the usual length of a row
PROBES = 8  # random products that stand for a row; they give a distance to about a quarter


def twin_rows(Phi: Operator) -> NDArray:
    """(M,): the number of each row's group, from 0. A row with no twin is a group of its own.

    A row is joined to its nearest, if that is near. What all rows have in common does not count.
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    m, n = Phi.shape
    marks = Phi.forward(np.random.default_rng(0).standard_normal((n, PROBES)))
    marks = marks - marks.mean(axis=0)
    points = as_parts(marks).reshape(m, -1) / np.sqrt(abs2(marks).sum() / m or 1)
    distance, nearest = KDTree(points).query(points, [1, 2], distance_upper_bound=NEAR)
    i, rank = np.nonzero(np.isfinite(distance))
    links = coo_array((np.ones(len(i)), (i, nearest[i, rank])), (m, m))
    return csgraph.connected_components(links, directed=False)[1]
