"""The compiled part of a pass over windows, where S is full and so coefficients move together.

`move_windows` follows a `Route` to the [S q] of each window, and `move_window` moves its α. If
x ≥ 0 it cannot be integrated out. `carry_windows` then holds all x outside a window, and carries
those inside along with α.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sppsbl.inference.gibbs.elimination import add_explained, eliminate, entry, inverted, pass_on
from sppsbl.inference.gibbs.jit import allocating, compiled, inner
from sppsbl.inference.gibbs.lapack import add_square
from sppsbl.inference.gibbs.proposals import (
    Change,
    Coupled,
    Line,
    Moves,
    accepts,
    power,
    propose,
    room_for_a_change,
    times,
    undo,
)

LOST = 1e-10  # a pivot below this share of what was rounded in it has too few digits left


class Route(NamedTuple):
    """The way from all coefficients to each window, with one row for each step.

    A step starts from all of them, or from those that an earlier step kept, and integrates some
    more out. If those that it keeps are a window's, it then moves that window's α.
    """

    depth: NDArray  # 1 if it starts from all, 2 if from the last step of depth 1, and so on
    # Four places in `numbers`. They bound the coefficients that it drops, those that it keeps, and
    # the α to move.
    bounds: NDArray
    turns: NDArray  # the usual number of moves to make; 0 if there is no window
    twins: NDArray  # as in `Line`
    numbers: NDArray


class WindowData(NamedTuple):
    """What the data say of W coefficients, and room to work on that."""

    Sq: NDArray  # [S q], (W, W + L)
    members: NDArray  # (W,)
    row_of: NDArray  # (N,): each member's place among those
    precision: NDArray  # their λ, (W,)
    work: NDArray  # (W, 2W + L)


class Updates(NamedTuple):
    """The posterior of a window's x, and a proposed change of λ in R of its rows.

    Adding Δ_i to λ_i is like observing x_i = 0 with the variance 1/Δ_i, which may be negative. So
    eliminating [Σ μ] on those rows, under the precisions 1/Δ, gives the gain in R³/6 operations.

    Σ_ii is rounded in proportion to its `peak`. If it falls to a `floor` and rises again, that
    error is magnified by the square of the rise, however small the steps.
    """

    posterior: NDArray  # [Σ μ], (W, W + L)
    peak: NDArray  # the largest that each Σ_ii has been since it was found afresh
    floor: NDArray  # and the least
    rows: NDArray
    inverse_change: NDArray  # 1/Δ


class Averages(NamedTuple):
    """The moments of x given λ, averaged over a pass's moves. They scatter less than a draw."""

    weight: NDArray  # (N,): the number of windows that have held each coefficient
    mean: NDArray  # (N, L); with no columns if they are not wanted
    variance: NDArray  # likewise


@compiled
def move_windows(
    whole: NDArray,
    PhiH: NDArray,
    y: NDArray,
    averages: Averages,
    route: Route,
    coupled: Coupled,
    moves: Moves,
    rng: Generator,
) -> bool:
    """Move the α of each window along `route`, with x integrated out. False if a factor fails.

    What the data say of some coefficients is held as their [S q]. While they outnumber the rows,
    it is held as the square covariance of y without their part. `whole` is that for all of them.
    """
    row_of, s = np.empty(len(PhiH), np.int64), np.empty(len(PhiH))
    change, stack = room_for_a_change(coupled, moves), [whole]
    parents = np.empty(len(route.depth) + 2, np.int64)  # the last step of each depth
    for step in range(len(route.depth)):
        depth, (start, middle, end, _) = route.depth[step], route.bounds[step]
        while len(stack) > depth:
            stack.pop()
        known, kept, parents[depth] = stack[-1], route.numbers[middle:end], step
        if len(known) == known.shape[1]:
            known = _widened(known, PhiH, route.numbers[start:middle], coupled)
            if route.turns[step] or len(kept) <= len(y):
                known = _information(known, PhiH, y, kept)
        else:
            first = route.bounds[parents[depth - 1], 1] if depth > 1 else 0
            for row in range(len(known)):
                row_of[route.numbers[first + row] if depth > 1 else row] = row
            known = _reduced(known, row_of, route.numbers[start:middle], kept, coupled)
        stack.append(known)
        if route.turns[step]:
            window, line, turns = _enter(known, route, step, row_of, s, coupled, moves)
            if not move_window(window, averages, line, turns, coupled, moves, change, rng):
                return False
    return True


@allocating
def _widened(C: NDArray, PhiH: NDArray, chosen: NDArray, coupled: Coupled) -> NDArray:
    """C + ΦΛ⁻¹Φᴴ, over the `chosen` columns."""
    total, B = _copy(C), np.empty((len(chosen), len(C)), C.dtype)
    for i in range(len(chosen)):
        std = math.sqrt(power(coupled.sums[chosen[i]], -coupled.p))
        for row in range(len(C)):
            B[i, row] = PhiH[chosen[i], row] * std
    add_square(total, B, 1.0)
    return total


@allocating
def _information(C: NDArray, PhiH: NDArray, y: NDArray, chosen: NDArray) -> NDArray:
    """[S q] = ΦᴴC⁻¹[Φ y] over the `chosen` columns."""
    size, width = len(chosen), len(chosen) + y.shape[1]
    Sq, B = np.empty((size, width), C.dtype), np.empty((len(C), width), C.dtype)
    Sq.fill(0)
    for row in range(len(C)):
        for i in range(size):
            B[row, i] = PhiH[chosen[i], row].conjugate()
        for column in range(y.shape[1]):
            B[row, size + column] = y[row, column]
    add_explained(Sq, _copy(C), B, 1.0)
    return Sq


@allocating
def _reduced(
    Sq: NDArray, row_of: NDArray, dropped: NDArray, kept: NDArray, coupled: Coupled
) -> NDArray:
    """[S q] of the `kept` coefficients, with the `dropped` ones integrated out."""
    columns = Sq.shape[1] - len(Sq)
    A = _block(Sq, row_of, dropped, dropped, 0, True)
    for row in range(len(A)):
        A[row, row] += power(coupled.sums[dropped[row]], coupled.p)
    left = _block(Sq, row_of, kept, kept, columns, True)
    add_explained(left, A, _block(Sq, row_of, dropped, kept, columns, False), -1.0)
    return left


@allocating
def _block(
    Sq: NDArray, row_of: NDArray, down: NDArray, across: NDArray, columns: int, upper: bool
) -> NDArray:
    """S[down, across], or just its `upper` triangle; and beside it so many `columns` of q."""
    block, places = (
        np.empty((len(down), len(across) + columns), Sq.dtype),
        np.empty(len(across), np.uint64),
    )
    for column in range(len(across)):
        places[column] = row_of[across[column]]
    for row in range(len(down)):
        i = np.uint64(row_of[down[row]])
        for column in range(np.uint64(row if upper else 0), np.uint64(len(across))):
            block[row, column] = entry(Sq, i, places[column])
        for column in range(columns):
            block[row, len(across) + column] = Sq[i, len(Sq) + column]
    return block


@allocating
def _copy(A: NDArray) -> NDArray:
    copy = np.empty(A.shape, A.dtype)
    for row in range(len(A)):
        for column in range(A.shape[1]):
            copy[row, column] = A[row, column]
    return copy


@allocating
def _enter(
    Sq: NDArray,
    route: Route,
    step: int,
    row_of: NDArray,
    s: NDArray,
    coupled: Coupled,
    moves: Moves,
) -> tuple[WindowData, Line, int]:
    """The window at this `step`, its α, and how many moves to give them.

    The more that one coefficient could gain there, the more moves it gets. That depends on [S q]
    alone, which the moves do not change, so the sampler stays exact.
    """
    (_, first, last, end), (rows, width), best = route.bounds[step], Sq.shape, 0.0
    members, alphas, precision = route.numbers[first:last], route.numbers[last:end], np.empty(rows)
    for row in range(rows):
        i, energy = members[row], 0.0
        row_of[i], s[i] = row, max(Sq[row, row].real, 0.0)
        precision[row] = power(coupled.sums[i], coupled.p)
        for column in range(rows, width):
            energy += Sq[row, column].real ** 2 + Sq[row, column].imag ** 2
        if s[i] > 0 and moves.half * energy / s[i] - moves.k > best:
            best = moves.half * energy / s[i] - moves.k
    window = WindowData(Sq, members, row_of, precision, np.empty((rows, rows + width), Sq.dtype))
    line = Line(alphas, route.twins[step], math.log(1.0 + len(alphas)), s)
    share = moves.fewest + (moves.most - moves.fewest) * best / (best + moves.promising)
    return window, line, int(route.turns[step] * share) + 1


@allocating
def move_window(
    window: WindowData,
    averages: Averages,
    line: Line,
    turns: int,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> bool:
    """Give the α of one window so many `turns`. Returns whether its variances are sound."""
    Sq, rows = window.Sq, len(window.Sq)
    posterior, changed = np.empty(Sq.shape, Sq.dtype), np.empty(rows, np.int64)
    updates, size = Updates(posterior, np.empty(rows), np.empty(rows), changed, np.empty(rows)), -1
    left, scaled = turns, np.empty(Sq.shape, Sq.dtype)
    while left:
        if size < 0 and not _renew(window, updates):
            return False
        used, size = _until_accepted(window, updates, line, left, coupled, moves, change, rng)
        _add_to(averages, window, posterior, used / turns)
        left -= used
        if size > 0 and left:
            pass_on(window.work, updates.inverse_change, size, posterior, scaled)
    return True


@inner
def _add_to(averages: Averages, window: WindowData, posterior: NDArray, weight: float) -> None:
    """Mix the window's `posterior` into the `averages`, with this `weight`."""
    rows, (weights, mean, variance) = len(posterior), averages
    for row in range(rows if mean.shape[1] else 0):
        i = window.members[row]
        weights[i] += weight
        share = weight / weights[i]
        for column in range(mean.shape[1]):
            step = posterior[row, rows + column] - mean[i, column]
            mean[i, column] += share * step
            spread = posterior[row, row].real + (1 - share) * (step.real**2 + step.imag**2)
            variance[i, column] += share * (spread - variance[i, column])


@allocating
def _renew(window: WindowData, updates: Updates) -> bool:
    """Find the posterior afresh. Returns whether its variances are positive."""
    fresh = inverted(window.Sq, window.precision)
    for row in range(len(fresh)):
        for column in range(row, fresh.shape[1]):
            updates.posterior[row, column] = fresh[row, column]
        updates.peak[row] = updates.floor[row] = updates.posterior[row, row].real
        if not updates.peak[row] > 0:
            return False
    return True


@inner
def _until_accepted(
    window: WindowData,
    updates: Updates,
    line: Line,
    turns: int,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> tuple[int, int]:
    """The Metropolis loop, up to a change of λ. Returns the turns used, and the rows that changed.

    `work` then holds those rows for `pass_on`. The number is −1 if the posterior must be renewed.
    """
    for row in range(len(window.Sq)):
        variance = updates.posterior[row, row].real
        updates.peak[row] = max(updates.peak[row], variance)
        updates.floor[row] = min(updates.floor[row], variance)
    for turn in range(turns):
        size, count, log_ratio = propose(line, coupled, moves, change, rng)
        if size < 0 or _passed_over(line, coupled, moves, change, size, count, rng):
            continue
        rank, gain = _gain(window, updates, coupled, moves, change, count)
        if not math.isfinite(gain):
            rank, gain = -1, -_log_likelihood(window, moves)
            _read_precision(window, coupled)
            gain += _log_likelihood(window, moves)
        if not accepts(gain + log_ratio, rng):
            undo(coupled, change, size, count)
            if rank < 0:
                _read_precision(window, coupled)
        elif rank:
            _read_precision(window, coupled)
            _gather(window, updates, rank, 0)
            return turn + 1, rank
    return turns, 0


@inner
def _passed_over(
    line: Line,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    size: int,
    count: int,
    rng: Generator,
) -> bool:
    """Take back most changes that the data can hardly see, which the sweeps make more cheaply.

    The chance is the same for a change and for its reverse, so the acceptance ratio stands.
    """
    most = 0.0
    for m in range(count):
        i = change.touched[m]
        new, old = power(coupled.sums[i], coupled.p), power(change.sums[m], coupled.p)
        low, high = min(new, old), max(new, old)
        most = max(most, (1 - low / high) * (line.s[i] + moves.idle * low) / (line.s[i] + low))
    is_slight = most < moves.notable * rng.random()
    if is_slight:
        undo(coupled, change, size, count)
    return is_slight


@inner
def _gain(
    window: WindowData, updates: Updates, coupled: Coupled, moves: Moves, change: Change, count: int
) -> tuple[int, float]:
    """How many λ differ, and what that adds to the log likelihood; NaN if rounding hides it."""
    rank, log_ratio, ratio = 0, 0.0, 1.0
    for m in range(count):
        row = window.row_of[change.touched[m]]
        new, old = power(coupled.sums[change.touched[m]], coupled.p), window.precision[row]
        if new != old:  # a change left out, however small, could swamp a λ that falls later
            updates.rows[rank], updates.inverse_change[rank] = row, 1 / (new - old)
            log_ratio, ratio = times(log_ratio, ratio, new / old)
            rank += 1
    width = _gather(window, updates, rank, len(window.Sq))
    log_det, explained = eliminate(window.work, updates.inverse_change, rank, width)
    for m in range(rank):
        row, variance = updates.rows[m], window.work[m, m].real
        rounded = updates.peak[row] * max(variance / updates.floor[row], 1.0) ** 2
        if not (
            abs(variance + updates.inverse_change[m]) > LOST * rounded and updates.floor[row] > 0
        ):
            return rank, np.nan
    return rank, -moves.half * explained - moves.k * (log_det - log_ratio - np.log(ratio))


@inner
def _gather(window: WindowData, updates: Updates, rank: int, first: int) -> int:
    """Put Σ among the changed rows in `work`, then their [Σ μ] from the column `first` on."""
    posterior, rows = updates.posterior, updates.rows
    for m in range(rank):
        for other in range(m, rank):
            window.work[m, other] = entry(posterior, rows[m], rows[other])
        for column in range(first, posterior.shape[1]):
            window.work[m, rank + column - first] = entry(posterior, rows[m], column)
    return rank + posterior.shape[1] - first


@inner
def _read_precision(window: WindowData, coupled: Coupled) -> None:
    for row in range(len(window.members)):
        window.precision[row] = power(coupled.sums[window.members[row]], coupled.p)


@inner
def _log_likelihood(window: WindowData, moves: Moves) -> float:
    """That of the window's `precision`. It leaves [S q] eliminated in `work`."""
    rows, width = window.Sq.shape
    for row in range(rows):
        for column in range(np.uint64(row), np.uint64(width)):
            window.work[row, column] = window.Sq[row, column]
    log_det, explained = eliminate(window.work, window.precision, rows, width)
    return moves.half * explained - moves.k * log_det


# If x ≥ 0.


@compiled
def carry_windows(
    PhiT: NDArray,
    residual: NDArray,
    x: NDArray,
    route: Route,
    coupled: Coupled,
    moves: Moves,
    rng: Generator,
) -> bool:
    """Move the α and the x (N, L) of each window along `route`. False if a factor fails.

    `PhiT` (N, M) and the `residual` y − Φx (M, L) are in units of the noise.
    """
    row_of, s = np.empty(len(x), np.int64), np.empty(len(x))
    change = room_for_a_change(coupled, moves)
    for step in range(len(route.turns)):
        if not route.turns[step]:
            continue
        members = route.numbers[route.bounds[step, 1] : route.bounds[step, 2]]
        rows, own = PhiT[members], x[members]
        residual = residual + rows.T @ own
        Sq = rows @ np.concatenate((rows.T, residual), axis=1)
        window, line, turns = _enter(Sq, route, step, row_of, s, coupled, moves)
        if not carry_window(window, own, own.copy(), line, turns, coupled, moves, change, rng):
            return False
        x[members], residual = own, residual - rows.T @ own
    return True


@inner
def carry_window(
    window: WindowData,
    x: NDArray,
    scores: NDArray,
    line: Line,
    turns: int,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> bool:
    """Give the α of one window so many `turns`. Returns whether its density is finite."""
    density = _log_likelihood(window, moves) + _carry(window, x, scores, False)
    for _ in range(turns):
        size, count, log_ratio = propose(line, coupled, moves, change, rng)
        if size < 0 or _passed_over(line, coupled, moves, change, size, count, rng):
            continue
        _read_precision(window, coupled)
        new = _log_likelihood(window, moves) + _carry(window, x, scores, True)
        if accepts(new - density + log_ratio, rng):
            density = new
        else:
            undo(coupled, change, size, count)
    _read_precision(window, coupled)  # for x is still that of the last proposal
    _log_likelihood(window, moves)
    _carry(window, x, scores, True)
    return math.isfinite(density)


@inner
def _carry(window: WindowData, x: NDArray, scores: NDArray, to_x: bool) -> float:
    """Set a window's x ≥ 0 from its scores, or the scores from x. Returns their log density.

    Its `work` is [S q] after `eliminate`, so row i gives the normal that x_i would have given the
    later ones. In units of its standard deviation, x_i = f(its mean + its score), where
    f(v) = (v + √(v² + 2))/2 is positive and tends to v. So at fixed scores x follows λ nearly as
    it would if it were integrated out, and the density makes up for the difference exactly.
    """
    A, precision, rows = window.work, window.precision, len(x)
    total, log_slope, slope = 0.0, 0.0, 1.0
    for column in range(x.shape[1]):
        for i in range(rows - 1, -1, -1):
            root, mean = math.sqrt(A[i, i].real + precision[i]), A[i, rows + column].real
            for j in range(i + 1, rows):
                mean -= A[i, j].real * x[j, column]
            mean /= root
            if not to_x:
                w = max(x[i, column] * root, 1e-100)
                scores[i, column] = w - 0.5 / w - mean
            v = mean + scores[i, column]
            width = math.sqrt(v * v + 2)
            w = (v + width) / 2 if v > 0 else 1 / (width - v)
            x[i, column] = w / root
            total -= (w - mean) ** 2 / 2
            log_slope, slope = times(log_slope, slope, w / width)
    return total + log_slope + np.log(slope)
