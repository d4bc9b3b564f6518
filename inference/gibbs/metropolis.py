"""The inner loops of the Gibbs sampler, compiled by numba: moves on α with x integrated out.

Let S and q be the precision and the score that the data give some coefficients, so that their
likelihood is exp(h (2 Re qᴴx − xᴴSx)), with h = ½ for real data and 1 for complex. With x
integrated out, the log likelihood of their λ is

    h tr qᴴ(S + Λ)⁻¹q − k log|I + SΛ⁻¹|.

`sweeps` takes a diagonal S over all coefficients, and `move_windows` a full S over a few. Both
use the same moves.

If x ≥ 0, it can be integrated out only where S is diagonal. That adds log P(x_i ≥ 0) under the
uncut posterior for each i. In a window, x is instead carried along with α, as `_carry` says.

Compiled functions that call each other must stay in this one file, because numba does not renew
its cache of a function when another file changes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator
from numpy.typing import NDArray

TINY = 1e-290  # keeps α, which underflows when a is small, a positive number
UNCHANGED = 1e-9  # a relative change of λ too small for the likelihood to resolve
RELAX = 0.92  # of `sweeps`; the least ESS is two to three times that at 0, and level from 0.8
CANCELLED = 0.01  # a sum that falls below this share of itself is added up afresh

Function = TypeVar("Function", bound=Callable)
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
inlined = register_jitable(forceinline=True, **OPTIONS)  # compiled as a part of its caller


def compiled(function: Function) -> Function:
    """`function` as machine code that frees the interpreter, so that chains run side by side."""
    try:
        return numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:  # there is no folder that numba may write to
        return numba.njit(nogil=True, **OPTIONS)(function)


class Coupled(NamedTuple):
    """α and λ, in the form λ^p = T α^p. The moves change `terms` and `sums` in place."""

    starts: NDArray  # T in compressed rows: row i is entries starts[i] to starts[i + 1]
    columns: NDArray
    values: NDArray
    terms: NDArray  # α^p, (N,)
    sums: NDArray  # λ^p, (N,)
    p: int  # 1; or −1 for a coupling of variances


class Moves(NamedTuple):
    """The numbers of the model that the moves need, and how they are proposed."""

    a: float
    b: float
    k: float
    half: float  # h
    span: int  # the most coefficients that one α bears on
    redraw: float  # the chance that a move is a draw from the prior
    leap: float  # or else, that it is a leap between a window's twins
    scale: float  # or else, that it scales α and does not shift it
    run: float  # the chance that it acts on a run of α and not on one
    stride: float  # the longest step in log α
    idle: float  # the effort spent on a coefficient that is off, over that on one that is on
    positive: bool = False  # whether x ≥ 0


class Route(NamedTuple):
    """The way from a group of coefficients to each of its windows, with one row for each step.

    A step starts from the group, or from what an earlier step left, and integrates some more
    coefficients out. If those that it keeps are a window's, it then moves that window's α.
    """

    depth: NDArray  # 1 if it starts from the group, 2 if from the last step of depth 1, and so on
    order: NDArray  # of the coefficients that it starts from, with those that it keeps last
    size: NDArray  # how many it keeps
    line: NDArray  # the α to move
    length: NDArray  # how many those are, for the rows of `order` and `line` are padded
    turns: NDArray  # how many moves to make; 0 if there is no window
    twins: NDArray  # two like columns between which a peak may leap; or −1 and −1


class Change(NamedTuple):
    """Room for one proposal, and for what is needed to take it back."""

    at: NDArray  # the α that change
    terms: NDArray  # their proposed terms; once the change is applied, their old ones
    touched: NDArray  # the λ that change
    sums: NDArray  # their old sums
    marked: NDArray  # (N,) booleans, all false between proposals


# The likelihood.


@inlined
def _power(value: float, p: int) -> float:
    return value if p > 0 else 1 / value


@inlined
def eliminate(A: NDArray, precision: NDArray, count: int) -> tuple[float, float]:
    """Integrate out the first `count` coefficients of A = [S q], in place, by Gaussian elimination.

    Only the upper triangle of S is used. The remaining rows then hold the S and q of the others.
    Returns log|I + SΛ⁻¹| and tr qᴴ(S + Λ)⁻¹q of those that were integrated out.
    """
    rows, width = A.shape
    log_det = explained = 0.0
    for i in range(count):
        pivot = A[i, i].real + precision[i]
        log_det += np.log(pivot / precision[i])
        for column in range(rows, width):
            explained += (A[i, column].real ** 2 + A[i, column].imag ** 2) / pivot
        for row in range(i + 1, rows):
            factor = np.conj(A[i, row]) * (1 / pivot)
            for column in range(np.uint64(row), np.uint64(width)):  # unsigned, so it vectorises
                A[row, column] -= factor * A[i, column]
    return log_det, explained


@inlined
def _log_cdf(z: float) -> float:
    """Of the standard normal; by its asymptotic series where erfc would underflow."""
    if z > -35:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5))) if z < 9 else 0.0
    return -z * z / 2 - math.log(-z * math.sqrt(2 * math.pi)) - z**-2 + 2.5 * z**-4


@register_jitable(**OPTIONS)
def _carry(A: NDArray, precision: NDArray, scores: NDArray, x: NDArray, to_x: bool) -> float:
    """Set a window's x ≥ 0 from its `scores`, or the scores from x. Returns their log density.

    `A` is [S q] after `eliminate`, so row i gives the normal that x_i would have given the later
    ones. In units of its standard deviation, x_i = f(its mean + its score), where
    f(v) = (v + √(v² + 2))/2 is positive and tends to v. So at fixed scores x follows λ nearly as
    it would if it were integrated out, and the density makes up for the difference exactly.
    """
    rows, total = len(A), 0.0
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
            total += math.log(w / width) - (w - mean) ** 2 / 2
    return total


@inlined
def _of_window(
    Sq: NDArray, members: NDArray, state: Coupled, moves: Moves, work: NDArray, precision: NDArray
) -> float:
    """The log likelihood of the λ of `members` (W,), given their [S q] (W, W + L)."""
    for row in range(len(Sq)):
        precision[row] = _power(state.sums[members[row]], state.p)
        for column in range(np.uint64(row), np.uint64(Sq.shape[1])):
            work[row, column] = Sq[row, column]
    log_det, explained = eliminate(work, precision, len(Sq))
    return moves.half * explained - moves.k * log_det


@inlined
def _gain_alone(
    s: NDArray, energy: NDArray, state: Coupled, moves: Moves, change: Change, count: int
) -> float:
    """What `change` adds to the log likelihood if S = diag(s) and Σ|q_i|² = `energy`."""
    gain, ratio = 0.0, 1.0
    for m in range(count):
        i = change.touched[m]
        new, old = _power(state.sums[i], state.p), _power(change.sums[m], state.p)
        after, before = 1 / (s[i] + new), 1 / (s[i] + old)
        gain += moves.half * energy[i] * (after - before)
        ratio *= (new * after) / (old * before)
        # A product saves a logarithm for each factor, but it must not overflow.
        if m == count - 1 or not 1e-9 < ratio < 1e9:
            gain, ratio = gain + moves.k * np.log(ratio), 1.0
    return gain


@register_jitable(**OPTIONS)
def _gain_of_signs(s: NDArray, q: NDArray, state: Coupled, change: Change, count: int) -> float:
    """What `change` adds to Σ log P(x_i ≥ 0), if S = diag(s)."""
    gain = 0.0
    for m in range(count):
        i = change.touched[m]
        after = math.sqrt(s[i] + _power(state.sums[i], state.p))
        before = math.sqrt(s[i] + _power(change.sums[m], state.p))
        for score in q[i]:
            gain += _log_cdf(score / after) - _log_cdf(score / before)
    return gain


# The proposals. Each fills `change`, and returns how many α it holds.


@inlined
def _redraw(j: int, state: Coupled, moves: Moves, change: Change, rng: Generator) -> int:
    """A new α_j from its prior, which then cancels from the acceptance ratio."""
    alpha = max(rng.standard_gamma(moves.a) / moves.b, TINY)
    change.at[0], change.terms[0] = j, _power(alpha, state.p)
    return 1


@inlined
def _scale(
    line: NDArray, low: int, high: int, step: float, state: Coupled, moves: Moves, change: Change
) -> tuple[int, float]:
    """Add `step` to log α along line[low:high]. Also returns the log ratio of the prior."""
    factor, log_ratio = math.exp(step), 0.0
    for m in range(high - low):
        alpha = _power(state.terms[line[low + m]], state.p)
        change.at[m], change.terms[m] = line[low + m], _power(alpha * factor, state.p)
        log_ratio += moves.a * step - moves.b * alpha * (factor - 1)
        if alpha * factor < TINY**1.05:  # it would underflow
            log_ratio = -np.inf
    return high - low, log_ratio


@inlined
def _shift(line: NDArray, low: int, high: int, by: int, state: Coupled, change: Change) -> int:
    """Carry the α of line[low:high] along `by` places; those in their way fill the gap.

    This swaps two α, rotates a run, or exchanges two runs. The prior does not change.
    """
    size, gap = high - low, min(abs(by), high - low)
    left, displaced = (low, high + by - gap) if by > 0 else (high - gap, low + by)
    for m in range(size):
        change.at[m], change.terms[m] = line[low + by + m], state.terms[line[low + m]]
    for m in range(gap):
        change.at[size + m] = line[left + m]
        change.terms[size + m] = state.terms[line[displaced + m]]
    return size + gap


@inlined
def _scale_or_shift(
    line: NDArray,
    place: int,
    reach: float,
    state: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> tuple[int, float, int]:
    """One of those two, on the α at `place` or on a run around it, by up to exp(`reach`) places.

    Steps and shifts come in all sizes, since no one size suits every α. Also returns the log ratio
    of the prior, and the place to which that α goes.
    """
    low, high = place, place + 1
    if rng.random() < moves.run:
        low -= int(rng.random() * moves.span)
        high += int(rng.random() * moves.span)
    sign, u = 2 * int(2 * rng.random()) - 1, rng.random()
    if rng.random() < moves.scale:
        low, high, step = max(low, 0), min(high, len(line)), sign * moves.stride * u**3
        size, log_ratio = _scale(line, low, high, step, state, moves, change)
        return size, log_ratio, place
    by = sign * int(math.exp(reach * u**2))
    if min(low, low + by) < 0 or max(high, high + by) > len(line):
        return 0, -np.inf, place
    return _shift(line, low, high, by, state, change), 0.0, place + by


@inlined
def _leap(twins: NDArray, state: Coupled, change: Change) -> int:
    """Exchange the α on which one twin's λ depends with those of the other's."""
    i, j = twins[0], twins[1]
    size = int(min(state.starts[i + 1] - state.starts[i], state.starts[j + 1] - state.starts[j]))
    for m in range(size):
        one = state.columns[int(state.starts[i]) + m]
        other = state.columns[int(state.starts[j]) + m]
        change.at[2 * m], change.terms[2 * m] = one, state.terms[other]
        change.at[2 * m + 1], change.terms[2 * m + 1] = other, state.terms[one]
    return 2 * size


@inlined
def _effort(j: int, s: NDArray, state: Coupled, moves: Moves) -> float:
    """The chance, up to 1, with which α_j is scaled or shifted when its turn comes.

    When a is small most α are negligible, and moving them is wasted work. So this is α_j's largest
    share of any λ_i, weighted by how far the data, and not the prior, determine that x_i.
    """
    most = 0.0
    for entry in range(state.starts[j], state.starts[j + 1]):
        i = state.columns[entry]
        precision = _power(state.sums[i], state.p)
        weight = (s[i] + moves.idle * precision) / ((s[i] + precision) * state.sums[i])
        most = max(most, state.values[entry] * weight)
    return most * state.terms[j]


# Making a change, and taking it back.


@inlined
def _apply(state: Coupled, change: Change, size: int) -> int:
    """Put the proposed terms in place and update the sums. Returns how many sums changed."""
    count = 0
    for m in range(size):
        j = change.at[m]
        difference = change.terms[m] - state.terms[j]
        state.terms[j], change.terms[m] = change.terms[m], state.terms[j]
        for entry in range(state.starts[j], state.starts[j + 1]):
            i = state.columns[entry]
            if not change.marked[i]:
                change.marked[i], change.touched[count] = True, i
                change.sums[count] = state.sums[i]
                count += 1
            state.sums[i] += state.values[entry] * difference
    for m in range(count):
        i = change.touched[m]
        change.marked[i] = False
        if state.sums[i] < CANCELLED * change.sums[m]:
            state.sums[i] = 0.0
            for entry in range(state.starts[i], state.starts[i + 1]):
                state.sums[i] += state.values[entry] * state.terms[state.columns[entry]]
    return count


@inlined
def _undo(state: Coupled, change: Change, size: int, count: int) -> None:
    for m in range(size):
        state.terms[change.at[m]] = change.terms[m]
    for m in range(count):
        state.sums[change.touched[m]] = change.sums[m]


@inlined
def _matters(state: Coupled, change: Change, count: int) -> bool:
    largest = 0.0
    for m in range(count):
        largest = max(largest, abs(state.sums[change.touched[m]] / change.sums[m] - 1))
    return largest > UNCHANGED


# The chain.


@register_jitable(**OPTIONS)
def _move(
    line: NDArray,
    twins: NDArray,
    turns: int,
    Sq: NDArray,
    members: NDArray,
    s: NDArray,
    energy: NDArray,
    signed: NDArray,
    state: Coupled,
    moves: Moves,
    rng: Generator,
) -> float:
    """Give so many `turns` to the α of `line`, at random. Returns the share of proposals taken.

    The likelihood is that of [S q] over `members`; if there are none, that of `s` and `energy`.
    If x ≥ 0, `signed` is the x of the members (W, L), which moves in place; or else q (N, L).
    """
    n, longest = len(state.sums), 4 * moves.span
    change = Change(
        np.empty(longest, np.int64),
        np.empty(longest),
        np.empty(n, np.int64),
        np.empty(n),
        np.zeros(n, np.bool_),
    )
    work, precision = np.empty(Sq.shape, Sq.dtype), np.empty(len(Sq))
    likelihood = _of_window(Sq, members, state, moves, work, precision)
    carried = moves.positive and len(members) > 0
    scores = np.empty(signed.shape)
    if carried:
        likelihood += _carry(work, precision, scores, signed, False)
    reach = math.log(1 + (len(line) if len(members) else 2 * moves.span))
    proposed = taken = 0

    for _ in range(turns):
        place, kind, effort = int(rng.random() * len(line)), rng.random(), 0.0
        if kind < moves.redraw:
            size, log_ratio = _redraw(line[place], state, moves, change, rng), 0.0
        elif kind < moves.redraw + moves.leap and twins[0] >= 0:
            size, log_ratio = _leap(twins, state, change), 0.0
        else:
            effort = _effort(line[place], s, state, moves)
            if rng.random() >= effort:
                continue
            size, log_ratio, place = _scale_or_shift(line, place, reach, state, moves, change, rng)

        count, new = _apply(state, change, size), likelihood
        if effort:  # the move back would start from where this one has put that α
            log_ratio += np.log(_effort(line[place], s, state, moves) / effort)
        if not len(members):
            log_ratio += _gain_alone(s, energy, state, moves, change, count)
            if moves.positive:
                log_ratio += _gain_of_signs(s, signed, state, change, count)
        elif _matters(state, change, count):
            new = _of_window(Sq, members, state, moves, work, precision)
            if carried:
                new += _carry(work, precision, scores, signed, True)
        proposed += 1
        if new - likelihood + log_ratio > -rng.standard_exponential():
            likelihood, taken = new, taken + 1
        else:
            _undo(state, change, size, count)
    if carried:  # x is still that of the last proposal
        _of_window(Sq, members, state, moves, work, precision)
        _carry(work, precision, scores, signed, True)
    return taken / max(proposed, 1) if math.isfinite(likelihood) else np.nan


@compiled
def move_alone(
    s: NDArray, q: NDArray, turns: int, state: Coupled, moves: Moves, rng: Generator
) -> float:
    """Move all α, given S = diag(`s`) and `q` (N, L). Returns the share of moves taken."""
    line, energy = np.empty(len(s), np.int64), np.zeros(len(s))
    signed = np.empty(q.shape)
    for i in range(len(s)):
        line[i] = i
        for column in range(q.shape[1]):
            energy[i] += q[i, column].real ** 2 + q[i, column].imag ** 2
            signed[i, column] = q[i, column].real
    no_twins, no_window = np.full(2, -1), np.empty((0, 0))
    return _move(line, no_twins, turns, no_window, line[:0], s, energy, signed, state, moves, rng)


@inlined
def _reduced(
    Sq: NDArray, members: NDArray, order: NDArray, size: int, state: Coupled, x: NDArray
) -> tuple:
    """Put `members` in `order`, and return [S q] and the numbers of the last `size` alone.

    The others are held at `x` (N, L); or, if that has no columns, they are integrated out.
    """
    (rows, width), others = Sq.shape, len(Sq) - size
    A, precision = np.empty(Sq.shape, Sq.dtype), np.empty(rows)
    for row in range(rows):
        i = order[row]
        precision[row] = _power(state.sums[members[i]], state.p)
        for column in range(row, width):
            j = order[column] if column < rows else column
            A[row, column] = Sq[i, j] if i <= j else np.conj(Sq[j, i])
    eliminate(A, precision, 0 if x.shape[1] else others)
    for column in range(x.shape[1]):
        for i in range(others):
            for row in range(others, rows):
                A[row, rows + column] -= A[i, row] * x[members[order[i]], column]

    left, kept = np.empty((size, width - others), Sq.dtype), np.empty(size, np.int64)
    for row in range(size):
        kept[row] = members[order[others + row]]
        for column in range(row, width - others):
            left[row, column] = A[others + row, others + column]
    return left, kept


@compiled
def move_windows(
    Sq: NDArray,
    members: NDArray,
    route: Route,
    x: NDArray,
    state: Coupled,
    moves: Moves,
    rng: Generator,
) -> bool:
    """Move the α of each window along `route`, with x integrated out. False if a factor fails.

    `Sq` is [S q] of the coefficients `members`, with all others integrated out. If x ≥ 0 they
    are held instead, and `x` (N, L) moves in place with α; otherwise it has no columns.
    """
    stack, s = [(Sq, members)], np.empty(len(state.sums))
    for step in range(len(route.depth)):
        while len(stack) > route.depth[step]:
            stack.pop()
        Sq, members = stack[-1]
        Sq, members = _reduced(Sq, members, route.order[step], route.size[step], state, x)
        stack.append((Sq, members))
        if route.turns[step]:
            for row in range(len(Sq)):
                s[members[row]] = max(Sq[row, row].real, 0.0)
            line, turns = route.line[step, : route.length[step]], route.turns[step]
            twins, own = route.twins[step], np.empty((len(Sq), x.shape[1]))
            for row, column in np.ndindex(own.shape):
                own[row, column] = x[members[row], column]
            if np.isnan(_move(line, twins, turns, Sq, members, s, s, own, state, moves, rng)):
                return False
            for row, column in np.ndindex(own.shape):
                x[members[row], column] = own[row, column]
    return True


@compiled
def _precision(s: NDArray, state: Coupled) -> NDArray:
    """s + λ, (N, 1)."""
    total = np.empty(s.shape)
    for i in range(len(s)):
        total[i, 0] = s[i, 0] + _power(state.sums[i], state.p)
    return total


@compiled
def _draw_cut(x: NDArray, q: NDArray, p: NDArray, rng: Generator) -> None:
    """Fill x (N, L) from N(q/p, 1/p) cut at zero, by rejection (Robert 1995)."""
    for i, column in np.ndindex(x.shape):
        mean, w = q[i, column].real / math.sqrt(p[i, 0]), -1.0
        rate = (math.sqrt(mean * mean + 4) - mean) / 2
        while w < 0:  # a NaN ends it
            if mean > 0.5:
                w = mean + rng.standard_normal()
            else:
                w = rng.standard_exponential() / rate
                w = -1.0 if (w - 1 / rate) ** 2 > 2 * rng.standard_exponential() else w
        x[i, column] = w / math.sqrt(p[i, 0])


@compiled
def sweeps(
    Phi: NDArray,
    PhiH: NDArray,
    y: NDArray,
    root: NDArray,
    x: NDArray,
    u: NDArray,
    sigma: float,
    noise_prior: tuple[float, float],
    fresh: NDArray,
    turns: int,
    state: Coupled,
    moves: Moves,
    rng: Generator,
) -> tuple[NDArray, NDArray, float, float]:
    """Cheap sweeps, as `sweep.py` derives them. Returns x, u, σ and the share of moves taken.

    x and u hold each other in place. So each new draw leans against the last, which carries both
    on in the way that they were going (over-relaxation, Adler 1981). Uncompiled, this function
    also takes operators for Φ and Φᴴ.

    Args:
        root: √D, (N, 1).
        noise_prior: The shape of γ given x, and h. A shape of 0 holds σ fixed.
        fresh: (sweeps, 2, N, L): independent draws of u, and of standard noise.
    """
    new, accepted = math.sqrt(1 - RELAX**2), 0.0
    back = PhiH @ (y - Phi @ x)
    for number in range(len(fresh)):
        s = (root / sigma) ** 2
        q = s * x + back / sigma**2 + root / sigma * (new * fresh[number, 0] - RELAX * u)

        p = _precision(s, state)
        standard = (p * x - q) / np.sqrt(p)  # all that is kept of x while α moves
        accepted += move_alone(s.ravel(), q, turns, state, moves, rng) / len(fresh)
        p = _precision(s, state)
        x = q / p + (new * fresh[number, 1] - RELAX * standard) / np.sqrt(p)
        if moves.positive:  # a fresh draw, for leaning against the last needs a normal
            _draw_cut(x, q, p, rng)

        residual = y - Phi @ x
        back = PhiH @ residual
        u = (q - s * x - back / sigma**2) * (sigma / root)
        if noise_prior[0]:
            misfit = moves.half * np.vdot(residual.ravel(), residual.ravel()).real
            sigma = np.sqrt((noise_prior[1] + misfit) / rng.standard_gamma(noise_prior[0]))
    return x, u, sigma, accepted
