"""A linear map W from given rows to standard ones, whose noise is white; and the way back.

W takes these steps, each only if it is needed:

1. keep the rows that are measurements;
2. divide each by the standard deviation of its noise;
3. leave out directions that were projected out, and whiten what correlation remains;
4. project out the covariates, which is what a flat prior on their effects amounts to.

An effect may instead be a random effect, with the prior N(0, σ²). That prior is one more row of the
regression, which measures the effect as 0 (Henderson's mixed model equations). Step 4 then adds a
row and projects one out, and W whitens the covariance σ²(C + ZZᴴ) without ever forming it.
"""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, get_lapack_funcs, pinv, qr, solve_triangular

from sppsbl.model.base.machine import require_memory
from sppsbl.model.base.scalars import AnyArray, Sparse, Values, abs2, are_whole_numbers, half
from sppsbl.model.matrices.operators import (
    Operator,
    by_parts,
    compose,
    diagonal,
    from_matrix,
    selection,
)
from sppsbl.model.noise import NO_WEIGHTS

# Guards against rounding, each a fraction of a column's norm.
COVARIATE_RANK_TOLERANCE = 1e-10  # what the other covariates must leave unexplained of each
ROUNDED_AWAY = 1e-13  # what rounding leaves of a column that the covariates explain wholly
ROUNDED_IN_SINGLE = 3e-7  # what it leaves if the values have been through single precision

# Guards against rounding: the fraction of its largest eigenvalue below which a correlation matrix
# is singular.
SINGULAR_IN_DOUBLE = 1e-11
SINGULAR_IN_SINGLE = 1e-7


class RowMap:
    """The whitening map W, from `count` given rows, of which K are kept, to the standard rows.

    Args:
        count: How many rows are given.
        kept: The numbers of the K, or None for all.
        noise_cov: (count,) variances or a (count, count) covariance, or None.
        span: (R, K) orthonormal rows: the directions that remain after step 2, or None for all.
        weights: (K,) factors on the precision of each row's noise; or empty.
        covariates: (count, P), or None.
        serial: ρ, if in place of step 3 the noise of rows i and j has the correlation ρ^|i − j|.
        is_random: (P,) booleans: the covariates whose effects are random; None if none is.

    Attributes:
        kept: The numbers of the K rows.
        factors: Step 2, as a factor (K,) on each row; or None.
        mixing: Step 3, as a matrix (R, K); or None.
        covariates: The covariates after step 3, (R, P); or None.
        whiten: Steps 2 and 3, from the K rows; None if they do nothing.
        within: Steps 2 to 4, likewise.
        operator: All four, likewise.
        log_det: What W adds to log det C of the standard problem to give that of the given rows,
            as far as the weights, the covariates and `serial` change it.
    """

    def __init__(
        self,
        count: int,
        kept: NDArray | None = None,
        noise_cov: NDArray | None = None,
        span: NDArray | None = None,
        weights: NDArray = NO_WEIGHTS,
        covariates: NDArray | None = None,
        serial: float = 0.0,
        is_random: NDArray | None = None,
    ) -> None:
        self.count = count
        self.noise_cov = noise_cov
        self.weights = weights

        self.kept = np.arange(count)
        keep = None
        if kept is not None:
            self.kept = kept
            keep = selection(kept, count)

        self.factors, self.mixing, self.log_det = _whitening(self.kept, noise_cov, span, weights)
        if serial:
            self.mixing = _ar1_whitening(len(self.kept), serial)
            self.log_det += (len(self.kept) - 1) * np.log1p(-(serial**2))
        steps = []
        if self.factors is not None:
            steps.append(diagonal(self.factors))
        if self.mixing is not None:
            steps.append(from_matrix(self.mixing))
        self.whiten = _in_turn(*steps)

        self.covariates = None
        self._has_intercept = False
        project = None
        if covariates is not None:
            kept_covariates = covariates[self.kept]
            self._has_intercept = (kept_covariates == kept_covariates[0]).all(axis=0).any()
            self.covariates = self.whitened(kept_covariates)
            project, self._triangle = _projection(self.covariates, is_random)
            self.log_det += np.log(abs2(self._triangle.diagonal())).sum()

        self.within = _in_turn(self.whiten, project)
        self.operator = _in_turn(keep, self.within)

    def applied(self, values: NDArray, may_be_single: bool = False) -> NDArray:
        """Return W @ `values` (count, L). A column of which covariates leave only rounding is 0.

        With `may_be_single`, that includes the rounding of single precision, for a column whose
        values look like it. This is for Φ, where `standardize` would magnify such a remainder
        into a feature. In y a remainder is at worst noise, so y is never guessed at.
        """
        if not self.operator:
            return values
        standard = np.ascontiguousarray(self.operator.forward(values))
        if self.covariates is None:
            return standard
        before = abs2(self.whitened(values[self.kept])).sum(axis=0)
        after = abs2(standard).sum(axis=0)
        for column in np.flatnonzero(after <= ROUNDED_IN_SINGLE**2 * before):
            own = values[self.kept, column]
            if self._has_intercept and are_whole_numbers(own):
                standard[:, column] = self._applied_without_offset(own)
            elif after[column] <= ROUNDED_AWAY**2 * before[column] or (
                may_be_single and _is_rounded_to_single(own, as_text=True)
            ):
                standard[:, column] = 0
        return standard

    def _applied_without_offset(self, counts: NDArray) -> NDArray:
        """Return steps 2 to 4 of whole numbers (K,), as precisely at one offset as at another.

        Subtracting one of them from all is exact, and the intercept absorbs it.
        """
        assert self.within is not None
        shifted = (counts - counts[0])[:, None]
        standard = self.within.forward(shifted)[:, 0]
        if abs2(standard).sum() <= ROUNDED_AWAY**2 * abs2(self.whitened(shifted)).sum():
            return np.zeros_like(standard)
        return standard

    def whitened(self, values: NDArray) -> NDArray:
        """Return `values` (K, L) of the kept rows with their noise whitened: steps 2 and 3."""
        if self.whiten is None:
            return values
        return self.whiten.forward(values)

    def back(self, values: NDArray) -> NDArray:
        """Return Wᴴ @ `values`, from the standard rows to the K kept ones."""
        if self.within is None:
            return values
        return self.within.adjoint(values)

    def coloured(self, noise: NDArray) -> NDArray:
        """Return white `noise` (R, L) with the covariance of the K rows, undoing `whitened`."""
        if self.mixing is not None:
            noise = self._unmixing @ noise
        if self.factors is not None:
            noise = noise / self.factors[:, None]
        return noise

    @property
    def white_rows(self) -> int:
        """R, the number of rows after step 3."""
        if self.mixing is None:
            return len(self.kept)
        return self.mixing.shape[0]

    @property
    def log_det_with_variances(self) -> float:
        """`log_det`, and the log determinant of the rows' stated variances, which it leaves out."""
        if self.noise_cov is None:
            return self.log_det
        return self.log_det + np.log(variances_in(self.noise_cov)[self.kept]).sum()

    @cached_property
    def effects_root(self) -> NDArray:
        """F (P, P), such that σ²FFᴴ is the covariance of the covariates' effects given x."""
        return solve_triangular(self._triangle, np.eye(len(self._triangle)))

    @cached_property
    def to_effects(self) -> NDArray:
        """G (P, K): given x, the effects have the mean G (y − Φx), by generalised least squares."""
        return self.effects_root @ self._covariate_directions.conj().T

    @cached_property
    def column_power(self) -> NDArray:
        """diag WᴴW (K,): the noise precision of each kept row, less what the covariates take."""
        power = np.ones(len(self.kept))
        if self.factors is not None:
            power = self.factors**2
        if self.mixing is not None:
            power = power * abs2(self.mixing).sum(axis=0)
        if self.covariates is None:
            return power
        taken = abs2(self._covariate_directions).sum(axis=1)
        return np.maximum(power - taken, 1e-16 * power)  # rounding must not make it negative

    @cached_property
    def _covariate_directions(self) -> NDArray:
        """An orthonormal basis of the whitened covariates, taken back to the K rows by Wᴴ.

        Its entries in the rows of the random effects' priors are left out.
        """
        assert self.covariates is not None
        basis = self.covariates @ self.effects_root
        if self.whiten is None:
            return basis
        return self.whiten.adjoint(basis)

    @cached_property
    def _unmixing(self) -> NDArray:
        """The pseudo-inverse (K, R) of `mixing`."""
        return pinv(self.mixing)


def _whitening(
    rows: NDArray, noise_cov: NDArray | None, span: NDArray | None, weights: NDArray
) -> tuple[NDArray | None, NDArray | None, float]:
    """Return the factors (K,) and then the matrix (R, K) that whiten the noise of the K `rows`.

    Either is None if it would do nothing. The third result is the log determinant of the covariance
    that is whitened, apart from the variances in `noise_cov`.
    """
    factors = None
    correlation = None
    if noise_cov is not None:
        factors = variances_in(noise_cov)[rows] ** -0.5
        if noise_cov.ndim == 2:
            correlation = factors[:, None] * noise_cov[np.ix_(rows, rows)] * factors

    has_weights = len(weights) > 0
    if has_weights and span is None and correlation is None:
        weighted_factors = np.sqrt(weights)
        if factors is not None:
            weighted_factors = weighted_factors * factors
        return weighted_factors, None, -np.log(weights).sum()
    if has_weights:
        # A weight changes a row's own variance, and not its covariance with others.
        require_memory(16 * len(rows) ** 2, f"Weighing {len(rows):,} dependent rows")
        covariance = np.diag(1 / weights)
        if correlation is not None:
            covariance = covariance + (correlation - np.eye(len(rows)))
        mixing, log_det = _decorrelation(covariance, span, factors, 0.0)
        return factors, mixing, log_det
    if correlation is None:
        return factors, span, 0.0
    mixing, log_det = _decorrelation(correlation, span, factors, _rank_tolerance(noise_cov))
    return factors, mixing, log_det


def _decorrelation(
    covariance: NDArray, span: NDArray | None, factors: NDArray | None, tolerance: float
) -> tuple[NDArray, float]:
    """Return a matrix A (R, K) for which A `covariance` Aᴴ = I, and the log pseudo-determinant.

    A keeps only directions within `span`, and only eigenvalues above `tolerance` times the largest.
    `factors` (K,) are those by which the rows have been scaled already.
    """
    if span is not None:
        covariance = span @ covariance @ span.conj().T
    values, U = eigh(covariance)
    nonzero = values > tolerance * values[-1]
    nonzero &= values > -10 * values[0]  # negative values show how large rounding is
    mixing = (U[:, nonzero] / np.sqrt(values[nonzero])).conj().T
    if span is not None:
        mixing = mixing @ span
    elif factors is not None and not nonzero.all():
        # Ignore the directions that are at right angles to the noise in the user's own units, as
        # the projection that made it singular does.
        null_rows = U[:, ~nonzero].conj().T
        ignored = (null_rows * factors**2).conj().T
        mixing -= mixing @ ignored @ np.linalg.solve(null_rows @ ignored, null_rows)
    return aligned_with_rows(mixing), np.log(values[nonzero]).sum()


def _ar1_whitening(count: int, serial: float) -> Sparse:
    """Return the bidiagonal matrix that whitens AR(1) noise with the correlation ρ = `serial`.

    This is the Prais–Winsten transform: e_0 stays, and e_m becomes (e_m − ρ e_(m−1))/√(1 − ρ²).
    """
    from scipy.sparse import diags_array

    scale = np.full(count - 1, (1 - serial**2) ** -0.5)
    return diags_array([np.r_[1, scale], -serial * scale], offsets=[0, -1], format="csr")


def aligned_with_rows(W: NDArray) -> NDArray:
    """Return W (R, M) rotated to be triangular, so that its row i is mostly the user's row i.

    That is the R of W's QR factorisation. A rotation leaves white noise white.
    """
    return qr(W, mode="r", check_finite=False)[0]


def variances_in(noise_cov: NDArray) -> NDArray:
    """Return each row's variance (M,), from (M,) variances or an (M, M) covariance."""
    if noise_cov.ndim == 1:
        return noise_cov
    return noise_cov.diagonal().real


def _rank_tolerance(noise_cov: NDArray | None) -> float:
    """Return the share of its largest eigenvalue below which a correlation matrix is singular."""
    if noise_cov is not None and _is_rounded_to_single(noise_cov):
        return SINGULAR_IN_SINGLE
    return SINGULAR_IN_DOUBLE


def _is_rounded_to_single(values: NDArray, as_text: bool = False) -> bool:
    """Return whether `values` seem to have been rounded to single precision.

    They do if single precision holds them exactly, or, with `as_text`, if they are the decimals
    that files write for such numbers. It holds whole numbers too, but those are exact.
    """
    if are_whole_numbers(values):
        return False
    parts = np.concatenate([values.real, values.imag], axis=None)
    with np.errstate(over="ignore"):
        single = parts.astype(np.float32)
    if np.array_equal(single, parts):
        return True
    return as_text and np.array_equal(single.astype(str).astype(float), parts)


def _projection(covariates: NDArray, is_random: NDArray | None) -> tuple[Operator, NDArray]:
    """Return step 4 for the whitened `covariates` (R, P), and the triangle (P, P) of its QR.

    The priors of the random effects are rows above the others, in which Φ and y are zero.
    """
    if is_random is None:
        return _orthogonal_complement(covariates)
    prior_rows = np.eye(len(is_random))[is_random]
    complement, triangle = _orthogonal_complement(np.vstack([prior_rows, covariates]))
    count = complement.shape[1]
    measured = selection(np.arange(len(prior_rows), count), count)
    padding = Operator((count, len(covariates)), False, measured.adjoint, measured.forward)
    return compose(complement, padding), triangle


def _orthogonal_complement(columns: NDArray) -> tuple[Operator, NDArray]:
    """Return orthonormal rows (R − P, R) that are orthogonal to `columns` (R, P).

    They are P Householder reflections, so applying them costs O(RP), and they are never formed.
    The second result is the triangle (P, P) of the columns' QR factorisation.
    """
    m, p = columns.shape
    if p >= m:
        raise ValueError(
            f"The intercept and covariates are {p} in all, which leaves none of the {m} "
            "measurements for x. Use fewer."
        )
    (reflections, scales), triangle = qr(columns, mode="raw", check_finite=False)
    unexplained = abs(triangle.diagonal())
    if (unexplained <= COVARIATE_RANK_TOLERANCE * np.linalg.norm(columns, axis=0)).any():
        raise ValueError(
            "The covariates are collinear: one is zero, or a mix of the others and the intercept, "
            "on the rows that are fitted. Leave it out."
        )
    forward = partial(_reflect, reflections, scales, False)
    adjoint = partial(_reflect, reflections, scales, True)
    if columns.dtype.kind == "c":
        return Operator((m - p, m), True, forward, adjoint), triangle
    return Operator((m - p, m), False, by_parts(forward), by_parts(adjoint)), triangle


def _reflect(reflections: NDArray, scales: NDArray, adjoint: bool, values: NDArray) -> NDArray:
    """Return Qᴴ @ `values` without its first P rows; or, if `adjoint`, Q @ [0; `values`].

    Q is the product of P Householder `reflections` with these `scales`, in LAPACK's raw form.
    """
    p = len(scales)
    if reflections.dtype.kind == "c":
        multiply = get_lapack_funcs("unmqr", (reflections,))
        conjugate_transpose = "C"
    else:
        multiply = get_lapack_funcs("ormqr", (reflections,))
        conjugate_transpose = "T"
    # LAPACK writes to the reflections while it works, and other threads may be reading them.
    reflections = reflections.copy("F")
    workspace = 64 * values.shape[1]
    if adjoint:
        padded = np.vstack([np.zeros((p, values.shape[1])), values])
        return multiply("L", "N", reflections, scales, padded, workspace)[0]
    rotated = multiply("L", conjugate_transpose, reflections, scales, values, workspace)[0]
    return rotated[p:]


def _in_turn(*steps: Operator | None) -> Operator | None:
    """Return the operator that applies the `steps` in order, skipping None; None if all are."""
    product = None
    for step in steps:
        if step is not None:
            product = compose(step, product)
    return product


def compress(Phi: Values, y: Values, empty: int = 0) -> tuple[Values, Values]:
    """Return a tall problem rotated by the QR factorisation of [Phi, y], in N + L rows.

    The rows that are dropped are zero in both Phi (M, N) and y (M, L). `empty` directions are zero
    already; they must not count, or the factor has no gradient. It works in NumPy and in JAX.
    """
    xp = Phi.__array_namespace__()
    n = Phi.shape[1]
    if len(Phi) - empty <= n + y.shape[1]:
        return Phi, y
    R = xp.linalg.qr(xp.concat([Phi, y], axis=1), mode="r")
    return R[:, :n], R[:, n:]


def whiten(
    Phi: Values, y: Values, weights: AnyArray, covariates: "AnyArray | None"
) -> tuple[Values, Values, int, AnyArray]:
    """Weigh the rows and project out the covariates (M, P), in NumPy or in JAX.

    This is `RowMap` for a sampler, whose `weights` (M,) change at every step. They may be empty.

    Returns:
        Phi and y, which keep M rows but are zero in P directions; P; and the log Jacobian, which
        the map adds to the log density of y.
    """
    xp = Phi.__array_namespace__()
    log_det = xp.zeros(())
    if len(weights):
        root = xp.sqrt(weights)[:, None]
        Phi = root * Phi
        y = root * y
        log_det = -xp.log(weights).sum()
        if covariates is not None:
            covariates = root * covariates
    removed = 0
    if covariates is not None:
        Q, R = xp.linalg.qr(covariates)
        Phi = Phi - Q @ (Q.conj().T @ Phi)
        y = y - Q @ (Q.conj().T @ y)
        log_det += xp.log(abs2(R.diagonal())).sum()
        removed = len(R)
    return Phi, y, removed, -half(y) * y.shape[1] * log_det
