"""The inner loops of the Gibbs sampler, compiled by numba: moves on α with x integrated out.

Let S and q be the precision and the score that the data give some coefficients, so that their
likelihood is exp(h (2 Re qᴴx − xᴴSx)), with h = ½ for real data and 1 for complex. With x
integrated out, the log likelihood of their λ is

    h tr qᴴ(S + Λ)⁻¹q − k log|I + SΛ⁻¹|.

The file follows "Sampling" in docs/model.md. First come the four proposals of its table, and
`_propose`, which picks one. Then come the two Metropolis loops that use them: `move_alone` in a
sweep, where S is diagonal, and `move_window` in a window, where S is full.

If x ≥ 0, it can be integrated out only where S is diagonal. That adds log P(x_i ≥ 0) under the
uncut posterior for each i. In a window, x is instead carried along with α, as `_carry` says.

Compiled functions that call each other must stay in this one file, because numba does not renew
its cache of a function when another file changes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sppsbl.inference.gibbs.jit import allocating, compiled, inlined, inner

TINY = 1e-290  # keeps α, which underflows when a is small, a positive number
UNCHANGED = 1e-9  # a relative change of λ too small for the likelihood to resolve
RELAX = 0.92  # of `sweeps`; the least ESS is two to three times that at 0, and level from 0.8
CANCELLED = 0.01  # a sum that falls below this share of itself is added up afresh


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


class Line(NamedTuple):
    """The α among which the proposals choose."""

    alphas: NDArray  # their numbers, in the order along which they may shift
    twins: NDArray  # as in `Route`
    reach: float  # the log of the longest shift
    s: NDArray  # the diagonal of S, (N,); set wherever these α bear


class WindowData(NamedTuple):
    """What the data say of a window's W coefficients, and room to work on that."""

    Sq: NDArray  # [S q], (W, W + L)
    members: NDArray  # (W,)
    x: NDArray  # (W, L) if x ≥ 0, and then it moves in place; otherwise it has no columns
    scores: NDArray  # shaped like x; see `_carry`
    work: NDArray  # shaped like Sq
    precision: NDArray  # (W,)


class WhiteRows(NamedTuple):
    """y = Φx + white noise, as a sweep takes it."""

    Phi: NDArray  # uncompiled, `sweeps` also takes an operator
    PhiH: NDArray
    y: NDArray
    root: NDArray  # √D, (N, 1)


class NoiseLevel(NamedTuple):
    """σ, and the conditional of γ given x: Gamma(`shape`, `h` + the misfit)."""

    sigma: float
    shape: float  # 0 holds σ fixed
    h: float


class Change(NamedTuple):
    """Room for one proposal, and for what is needed to take it back."""

    at: NDArray  # the α that change
    terms: NDArray  # their proposed terms; once the change is applied, their old ones
    touched: NDArray  # the λ that change
    sums: NDArray  # their old sums
    marked: NDArray  # (N,) booleans, all false between proposals


@inlined
def _power(value: float, p: int) -> float:
    return value if p > 0 else 1 / value


# The proposals. Each fills `change`, and returns how many α it holds.


@inlined
def _redraw(j: int, coupled: Coupled, moves: Moves, change: Change, rng: Generator) -> int:
    """A new α_j from its prior, which then cancels from the acceptance ratio."""
    alpha = max(rng.standard_gamma(moves.a) / moves.b, TINY)
    change.at[0], change.terms[0] = j, _power(alpha, coupled.p)
    return 1


@inlined
def _scale(
    line: NDArray, low: int, high: int, step: float, coupled: Coupled, moves: Moves, change: Change
) -> tuple[int, float]:
    """Add `step` to log α along line[low:high]. Also returns the log ratio of the prior."""
    factor, log_ratio = math.exp(step), 0.0
    for m in range(high - low):
        alpha = _power(coupled.terms[line[low + m]], coupled.p)
        change.at[m], change.terms[m] = line[low + m], _power(alpha * factor, coupled.p)
        log_ratio += moves.a * step - moves.b * alpha * (factor - 1)
        if alpha * factor < TINY**1.05:  # it would underflow
            log_ratio = -np.inf
    return high - low, log_ratio


@inlined
def _shift(line: NDArray, low: int, high: int, by: int, coupled: Coupled, change: Change) -> int:
    """Carry the α of line[low:high] along `by` places; those in their way fill the gap.

    This swaps two α, rotates a run, or exchanges two runs. The prior does not change.
    """
    size, gap = high - low, min(abs(by), high - low)
    left, displaced = (low, high + by - gap) if by > 0 else (high - gap, low + by)
    for m in range(size):
        change.at[m], change.terms[m] = line[low + by + m], coupled.terms[line[low + m]]
    for m in range(gap):
        change.at[size + m] = line[left + m]
        change.terms[size + m] = coupled.terms[line[displaced + m]]
    return size + gap


@inlined
def _scale_or_shift(
    line: Line,
    place: int,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> tuple[int, float, int]:
    """One of those two, on the α at `place` or on a run around it along the `line`.

    Steps and shifts come in all sizes, since no one size suits every α. Also returns the log ratio
    of the prior, and the place to which that α goes.
    """
    low, high = place, place + 1
    if rng.random() < moves.run:
        low -= int(rng.random() * moves.span)
        high += int(rng.random() * moves.span)
    sign, u = 2 * int(2 * rng.random()) - 1, rng.random()
    if rng.random() < moves.scale:
        low, high, step = max(low, 0), min(high, len(line.alphas)), sign * moves.stride * u**3
        size, log_ratio = _scale(line.alphas, low, high, step, coupled, moves, change)
        return size, log_ratio, place
    by = sign * int(math.exp(line.reach * u**2))
    if min(low, low + by) < 0 or max(high, high + by) > len(line.alphas):
        return 0, -np.inf, place
    return _shift(line.alphas, low, high, by, coupled, change), 0.0, place + by


@inlined
def _leap(twins: NDArray, coupled: Coupled, change: Change) -> int:
    """Exchange the α on which one twin's λ depends with those of the other's."""
    i, j = twins[0], twins[1]
    size = int(
        min(coupled.starts[i + 1] - coupled.starts[i], coupled.starts[j + 1] - coupled.starts[j])
    )
    for m in range(size):
        one = coupled.columns[int(coupled.starts[i]) + m]
        other = coupled.columns[int(coupled.starts[j]) + m]
        change.at[2 * m], change.terms[2 * m] = one, coupled.terms[other]
        change.at[2 * m + 1], change.terms[2 * m + 1] = other, coupled.terms[one]
    return 2 * size


@inlined
def _effort(j: int, s: NDArray, coupled: Coupled, moves: Moves) -> float:
    """The chance, up to 1, with which α_j is scaled or shifted when its turn comes.

    When a is small most α are negligible, and moving them is wasted work. So this is α_j's largest
    share of any λ_i, weighted by how far the data, and not the prior, determine that x_i.
    """
    most = 0.0
    for entry in range(coupled.starts[j], coupled.starts[j + 1]):
        i = coupled.columns[entry]
        precision = _power(coupled.sums[i], coupled.p)
        weight = (s[i] + moves.idle * precision) / ((s[i] + precision) * coupled.sums[i])
        most = max(most, coupled.values[entry] * weight)
    return most * coupled.terms[j]


# Making a change, and taking it back.


@allocating
def _room_for_a_change(coupled: Coupled, moves: Moves) -> Change:
    n, longest = len(coupled.sums), 4 * moves.span
    at, touched = np.empty(longest, np.int64), np.empty(n, np.int64)
    return Change(at, np.empty(longest), touched, np.empty(n), np.zeros(n, np.bool_))


@inlined
def _apply(coupled: Coupled, change: Change, size: int) -> int:
    """Put the proposed terms in place and update the sums. Returns how many sums changed."""
    count = 0
    for m in range(size):
        j = change.at[m]
        difference = change.terms[m] - coupled.terms[j]
        coupled.terms[j], change.terms[m] = change.terms[m], coupled.terms[j]
        for entry in range(coupled.starts[j], coupled.starts[j + 1]):
            i = coupled.columns[entry]
            if not change.marked[i]:
                change.marked[i], change.touched[count] = True, i
                change.sums[count] = coupled.sums[i]
                count += 1
            coupled.sums[i] += coupled.values[entry] * difference
    for m in range(count):
        i = change.touched[m]
        change.marked[i] = False
        if coupled.sums[i] < CANCELLED * change.sums[m]:
            coupled.sums[i] = 0.0
            for entry in range(coupled.starts[i], coupled.starts[i + 1]):
                coupled.sums[i] += coupled.values[entry] * coupled.terms[coupled.columns[entry]]
    return count


@inlined
def _undo(coupled: Coupled, change: Change, size: int, count: int) -> None:
    for m in range(size):
        coupled.terms[change.at[m]] = change.terms[m]
    for m in range(count):
        coupled.sums[change.touched[m]] = change.sums[m]


@inlined
def _propose(
    line: Line, coupled: Coupled, moves: Moves, change: Change, rng: Generator
) -> tuple[int, int, float]:
    """Pick an α and a proposal, and apply it.

    Returns how many α and how many λ have changed, or −1 for both if this turn is passed over; and
    the log of the acceptance ratio, all but the likelihood's part of it.
    """
    place, kind = int(rng.random() * len(line.alphas)), rng.random()
    effort = log_ratio = 0.0
    if kind < moves.redraw:
        size = _redraw(line.alphas[place], coupled, moves, change, rng)
    elif kind < moves.redraw + moves.leap and line.twins[0] >= 0:
        size = _leap(line.twins, coupled, change)
    else:
        effort = _effort(line.alphas[place], line.s, coupled, moves)
        if rng.random() >= effort:
            return -1, -1, 0.0
        size, log_ratio, place = _scale_or_shift(line, place, coupled, moves, change, rng)
    count = _apply(coupled, change, size)
    if effort:  # the move back would start from where this one has put that α
        log_ratio += np.log(_effort(line.alphas[place], line.s, coupled, moves) / effort)
    return size, count, log_ratio


# In a sweep, where S is diagonal.


@inlined
def _log_cdf(z: float) -> float:
    """Of the standard normal; by its asymptotic series where erfc would underflow."""
    if z > -35:
        return math.log(0.5 * math.erfc(-z * math.sqrt(0.5))) if z < 9 else 0.0
    return -z * z / 2 - math.log(-z * math.sqrt(2 * math.pi)) - z**-2 + 2.5 * z**-4


@inlined
def _gain_alone(
    s: NDArray, energy: NDArray, coupled: Coupled, moves: Moves, change: Change, count: int
) -> float:
    """What `change` adds to the log likelihood if S = diag(s) and Σ|q_i|² = `energy`."""
    gain, ratio = 0.0, 1.0
    for m in range(count):
        i = change.touched[m]
        new, old = _power(coupled.sums[i], coupled.p), _power(change.sums[m], coupled.p)
        after, before = 1 / (s[i] + new), 1 / (s[i] + old)
        gain += moves.half * energy[i] * (after - before)
        ratio *= (new * after) / (old * before)
        # A product saves a logarithm for each factor, but it must not overflow.
        if m == count - 1 or not 1e-9 < ratio < 1e9:
            gain, ratio = gain + moves.k * np.log(ratio), 1.0
    return gain


@inner
def _gain_of_signs(s: NDArray, q: NDArray, coupled: Coupled, change: Change, count: int) -> float:
    """What `change` adds to Σ log P(x_i ≥ 0), if S = diag(s)."""
    gain = 0.0
    for m in range(count):
        i = change.touched[m]
        after = math.sqrt(s[i] + _power(coupled.sums[i], coupled.p))
        before = math.sqrt(s[i] + _power(change.sums[m], coupled.p))
        for column in range(q.shape[1]):
            gain += _log_cdf(q[i, column] / after) - _log_cdf(q[i, column] / before)
    return gain


@inner
def _moves_alone(
    line: Line,
    energy: NDArray,
    q: NDArray,
    turns: int,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> float:
    """The loop of `move_alone`. It sees real numbers alone, so it is compiled just once."""
    proposed = taken = 0
    for _ in range(turns):
        size, count, log_ratio = _propose(line, coupled, moves, change, rng)
        if size < 0:
            continue
        log_ratio += _gain_alone(line.s, energy, coupled, moves, change, count)
        if moves.positive:
            log_ratio += _gain_of_signs(line.s, q, coupled, change, count)
        proposed += 1
        if log_ratio > -rng.standard_exponential():
            taken += 1
        else:
            _undo(coupled, change, size, count)
    return taken / max(proposed, 1)


@compiled
def move_alone(
    s: NDArray, q: NDArray, turns: int, coupled: Coupled, moves: Moves, rng: Generator
) -> float:
    """Give all α so many `turns`, at S = diag(`s`) and `q` (N, L). Returns the share taken."""
    alphas, energy, real = np.empty(len(s), np.int64), np.zeros(len(s)), np.empty(q.shape)
    for i in range(len(s)):
        alphas[i] = i
        for column in range(q.shape[1]):
            energy[i] += q[i, column].real ** 2 + q[i, column].imag ** 2
            real[i, column] = q[i, column].real
    line = Line(alphas, np.full(2, -1), math.log(1 + 2 * moves.span), s)
    return _moves_alone(
        line, energy, real, turns, coupled, moves, _room_for_a_change(coupled, moves), rng
    )


@compiled
def _precision(s: NDArray, coupled: Coupled) -> NDArray:
    """s + λ, (N, 1)."""
    total = np.empty(s.shape)
    for i in range(len(s)):
        total[i, 0] = s[i, 0] + _power(coupled.sums[i], coupled.p)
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
    rows: WhiteRows,
    x: NDArray,
    u: NDArray,
    noise: NoiseLevel,
    fresh: NDArray,
    turns: int,
    coupled: Coupled,
    moves: Moves,
    rng: Generator,
) -> tuple[NDArray, NDArray, float, float]:
    """Cheap sweeps, as `sweep.py` derives them. Returns x, u, σ and the share of moves taken.

    x and u hold each other in place. So each new draw leans against the last, which carries both
    on in the way that they were going (over-relaxation, Adler 1981).

    `fresh` is (sweeps, 2, N, L): independent draws of u, and of standard noise.
    """
    (Phi, PhiH, y, root), sigma = rows, noise.sigma
    new, accepted = math.sqrt(1 - RELAX**2), 0.0
    back = PhiH @ (y - Phi @ x)
    for number in range(len(fresh)):
        s = (root / sigma) ** 2
        q = s * x + back / sigma**2 + root / sigma * (new * fresh[number, 0] - RELAX * u)

        p = _precision(s, coupled)
        standard = (p * x - q) / np.sqrt(p)  # all that is kept of x while α moves
        accepted += move_alone(s.ravel(), q, turns, coupled, moves, rng) / len(fresh)
        p = _precision(s, coupled)
        x = q / p + (new * fresh[number, 1] - RELAX * standard) / np.sqrt(p)
        if moves.positive:  # a fresh draw, for leaning against the last needs a normal
            _draw_cut(x, q, p, rng)

        residual = y - Phi @ x
        back = PhiH @ residual
        u = (q - s * x - back / sigma**2) * (sigma / root)
        if noise.shape:
            misfit = moves.half * np.vdot(residual.ravel(), residual.ravel()).real
            sigma = np.sqrt((noise.h + misfit) / rng.standard_gamma(noise.shape))
    return x, u, sigma, accepted


# In a window, where S is full.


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
def _log_likelihood(window: WindowData, coupled: Coupled, moves: Moves) -> float:
    """That of the window's λ. It leaves [S q] eliminated in `work`."""
    Sq, members, _, _, work, precision = window
    for row in range(len(Sq)):
        precision[row] = _power(coupled.sums[members[row]], coupled.p)
        for column in range(np.uint64(row), np.uint64(Sq.shape[1])):
            work[row, column] = Sq[row, column]
    log_det, explained = eliminate(work, precision, len(Sq))
    return moves.half * explained - moves.k * log_det


@inner
def _carry(window: WindowData, to_x: bool) -> float:
    """Set a window's x ≥ 0 from its scores, or the scores from x. Returns their log density.

    Its `work` is [S q] after `eliminate`, so row i gives the normal that x_i would have given the
    later ones. In units of its standard deviation, x_i = f(its mean + its score), where
    f(v) = (v + √(v² + 2))/2 is positive and tends to v. So at fixed scores x follows λ nearly as
    it would if it were integrated out, and the density makes up for the difference exactly.
    """
    A, precision, scores, x = window.work, window.precision, window.scores, window.x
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
def _matters(coupled: Coupled, change: Change, count: int) -> bool:
    largest = 0.0
    for m in range(count):
        largest = max(largest, abs(coupled.sums[change.touched[m]] / change.sums[m] - 1))
    return largest > UNCHANGED


@inner
def move_window(
    window: WindowData,
    line: Line,
    turns: int,
    coupled: Coupled,
    moves: Moves,
    change: Change,
    rng: Generator,
) -> bool:
    """Give the α of one window so many `turns`. Returns whether its likelihood is finite."""
    likelihood = _log_likelihood(window, coupled, moves) + _carry(window, False)
    for _ in range(turns):
        size, count, log_ratio = _propose(line, coupled, moves, change, rng)
        if size < 0:
            continue
        new = likelihood
        if _matters(coupled, change, count):
            new = _log_likelihood(window, coupled, moves)
            if moves.positive:
                new += _carry(window, True)
        if new - likelihood + log_ratio > -rng.standard_exponential():
            likelihood = new
        else:
            _undo(coupled, change, size, count)
    if moves.positive:  # x is still that of the last proposal
        _log_likelihood(window, coupled, moves)
        _carry(window, True)
    return math.isfinite(likelihood)


@allocating
def _reduced(
    Sq: NDArray, members: NDArray, order: NDArray, size: int, coupled: Coupled, x: NDArray
) -> tuple:
    """Put `members` in `order`, and return [S q] and the numbers of the last `size` alone.

    The others are held at `x` (N, L); or, if that has no columns, they are integrated out.
    """
    (rows, width), others = Sq.shape, len(Sq) - size
    A, precision = np.empty(Sq.shape, Sq.dtype), np.empty(rows)
    for row in range(rows):
        i = order[row]
        precision[row] = _power(coupled.sums[members[i]], coupled.p)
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
    coupled: Coupled,
    moves: Moves,
    rng: Generator,
) -> bool:
    """Move the α of each window along `route`, with x integrated out. False if a factor fails.

    `Sq` is [S q] of the coefficients `members`, with all others integrated out. If x ≥ 0 they
    are held instead, and `x` (N, L) moves in place with α; otherwise it has no columns.
    """
    stack, s = [(Sq, members)], np.empty(len(coupled.sums))
    change = _room_for_a_change(coupled, moves)
    for step in range(len(route.depth)):
        while len(stack) > route.depth[step]:
            stack.pop()
        Sq, members = stack[-1]
        Sq, members = _reduced(Sq, members, route.order[step], route.size[step], coupled, x)
        stack.append((Sq, members))
        if not route.turns[step]:
            continue
        own = np.empty((len(Sq), x.shape[1]))
        for row in range(len(Sq)):
            s[members[row]] = max(Sq[row, row].real, 0.0)
            for column in range(x.shape[1]):
                own[row, column] = x[members[row], column]
        alphas = route.line[step, : route.length[step]]
        line = Line(alphas, route.twins[step], math.log(1 + len(alphas)), s)
        work = np.empty(Sq.shape, Sq.dtype)
        window = WindowData(Sq, members, own, np.empty(own.shape), work, np.empty(len(Sq)))
        if not move_window(window, line, route.turns[step], coupled, moves, change, rng):
            return False
        for row in range(len(Sq)):
            for column in range(x.shape[1]):
                x[members[row], column] = own[row, column]
    return True
