"""The public functions. Each checks its input, and hands on to `inference` or `validation`."""

import inspect
import textwrap
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sppsbl.inference.em.settings import as_settings
from sppsbl.inference.fitting import ALL_WARNINGS, WarningKinds, fit_problem
from sppsbl.inference.progress import FIT_SHARE_OF_BAR, announce, progress_of_call
from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.workers import as_executor
from sppsbl.model.base.checks import Function, Seed, as_seed, checks_flags
from sppsbl.model.base.machine import require_room_to_sample
from sppsbl.model.base.messages import ModelWarning
from sppsbl.model.base.scalars import MatrixLike
from sppsbl.model.data.arguments import as_image_problem, as_problem
from sppsbl.model.data.model_options import OPTIONS, ModelKeywords
from sppsbl.model.noise import NO_WEIGHTS
from sppsbl.model.prior import PriorLike, as_hyper
from sppsbl.validation.report import Report

if TYPE_CHECKING:
    import xarray as xr

    from sppsbl.inference.chains.plan import SamplingOptions
    from sppsbl.inference.gibbs.kernel import Gibbs

# JAX and ArviZ take seconds to import, so the functions that need them import them.


def _with_model_options(function: Function) -> Function:
    """Spell out the `ModelOptions` in the signature and the docstring of `function`.

    In the signature they replace the final `**model`, and follow `prior`. In the docstring they
    replace the line for `model` under Args. The function itself is unchanged.
    """
    signature = inspect.signature(function)
    own = list(signature.parameters.values())[:-1]
    after_prior = list(signature.parameters).index("prior") + 1
    shared = []
    descriptions = []
    for name, option in OPTIONS.items():
        parameter = inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=option.default,
            annotation=option.accepted_type,
        )
        shared.append(parameter)
        entry = f"{name}: {option.about.help}"
        lines = textwrap.fill(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        descriptions.append(lines)

    parameters = own[:after_prior] + shared + own[after_prior:]
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    docstring = inspect.getdoc(function) or ""
    function.__doc__ = docstring.replace("    model: See `ModelOptions`.", "\n".join(descriptions))
    return function


@_with_model_options
@checks_flags
def fit(
    Phi: MatrixLike,
    y: ArrayLike,
    noise_std: ArrayLike | None = None,
    *,
    prior: PriorLike = None,
    update: str = "paper",
    method: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    start: Fit | None = None,
    seed: Seed = 0,
    progress: bool = True,
    executor: Executor | None = None,
    **model: Unpack[ModelKeywords],
) -> Fit:
    """Recover a block-sparse x from y = Phi @ basis @ x + noise, by EM.

    Args:
        Phi: (M, N), real or complex: an array, a SciPy sparse matrix or `LinearOperator`, or a
            PyLops operator.
        y: (M,), or (M, L) for L signals.
        noise_std: In units of y; √E|noise|² for complex data. One number, or L for separate
            signals. None learns it. It is never taken below 1e-6 of y's root mean square.
        prior: Any of the paper's six hyperparameters; the rest are set from the data. "auto"
            chooses `a`, the level of β and the graph's reach by evidence and cross-validation, in
            the time of 2 to 30 fits; use it on data of your own.
        model: See `ModelOptions`.
        update: "paper" for Algorithm 1; "exact" for the posterior mode of log α, log β and log γ.
        method: "exact" factors a matrix; "matrix-free" needs only products with Phi, and
            estimates the variances; "auto" takes the cheaper.
        max_iter: The most iterations; by default 500, or 5,000 for `update="exact"`. The search
            for the noise and the trials of "auto", which set the prior, always run to their own
            ends. `n_iter` includes their steps only where it then stays within `max_iter`.
        tol: Stop when the mean has less than this many standard deviations left to move, and the
            error bars and the noise have settled too. By default 0.05, or 1e-6 for "exact".
        start: An earlier `Fit` of as many coefficients, whose precisions and noise EM begins at.
        seed: Of the folds of "auto", and of the matrix-free route's random probes. Here and
            everywhere it is a whole number, or a NumPy `Generator` from which one is drawn.
        progress: Whether a fit that has run for two seconds shows a progress bar.
        executor: Where separate signals are solved: any `concurrent.futures.Executor`, such as a
            process pool or a Dask client's `get_executor()`. By default, in turn in this process.
            The results are the same. An operator must be one that the executor can pickle.

    Raises:
        ValueError: For bad input; the message names the argument and the remedy.

    Warns:
        ConvergenceWarning: If `max_iter` is reached.
        ModelWarning: If the fit is probably wrong; see `Fit.warnings`, and `Fit.notes` too.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> fit = sppsbl.fit(Phi, y, prior="auto")
        >>> bool(abs(fit.mean - x).max() < 0.1 * abs(x).max())
        True
    """
    problem = as_problem(Phi, y, noise_std, **model)
    settings = as_settings(problem.models[0], update, method, max_iter, tol, seed)
    executor = as_executor(executor)
    return fit_problem(problem, prior, settings, progress=progress, start=start, executor=executor)


@checks_flags
def fit_image(
    Phi: MatrixLike,
    Y: ArrayLike,
    noise_std: ArrayLike | None = None,
    *,
    prior: PriorLike = None,
    basis: str = "sym4",
    max_iter: int | None = None,
    tol: float | None = None,
    start: Fit | None = None,
    seed: Seed = 0,
    progress: bool = True,
) -> Fit:
    """Recover an image X (H, W) from Y = Phi @ X + noise, in a 2-D basis coupled on a grid.

    Args:
        Phi: (M, H).
        Y: (M, W).
        noise_std: In units of Y: one number, or W of them, whose root mean square is used.
            None learns it.
        basis: An orthogonal wavelet's name, "dct" or "dft", applied along both axes.
        prior, max_iter, tol, start, seed, progress: As in `fit`.

    Returns:
        A `Fit` whose `signal` is the image and `signal_std` each pixel's standard deviation.
        `mean` and `std` (H, W) are of the coefficients.

    Example:
        >>> import numpy as np, pywt.data, sppsbl
        >>> image = pywt.data.camera()[::16, ::16]
        >>> Phi = np.random.default_rng(0).standard_normal((24, 32))
        >>> sppsbl.fit_image(Phi, Phi @ image, noise_std=1).signal.shape
        (32, 32)
    """
    problem = as_image_problem(Phi, Y, noise_std=noise_std, basis=basis)
    settings = as_settings(problem.models[0], "paper", "exact", max_iter, tol, seed)
    return fit_problem(problem, prior, settings, progress=progress, start=start)


@_with_model_options
@checks_flags
def sample(
    Phi: "MatrixLike | Fit | Approximation",
    y: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    *,
    prior: PriorLike = None,
    sampler: str = "gibbs",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    seed: Seed = 0,
    progress: bool = True,
    **model: Unpack[ModelKeywords],
) -> Any:
    """Draw from the full posterior of the model that `fit` solves, in double precision.

    Args:
        Phi: As in `fit`. Or, in its place, a `Fit` or an `Approximation`: its data, options and
            prior are then used, and nothing is chosen again.
        y, noise_std, prior: As in `fit`.
        model: See `ModelOptions`.
        sampler: "gibbs", the faster, or "nuts".
        chains: They run on as many cores as there are.
        warmup: Draws to discard from each chain: by default 300 for NUTS, 50 or more for Gibbs.
        draws: Draws to keep from each chain. None goes on until R-hat ≤ 1.01 and bulk ESS ≥ 400
            for x and the noise.
        max_draws: The budget for that, in each chain: by default 5,000, or 2,000 for NUTS.
        seed: The same seed gives the same draws, whatever the number of cores.
        progress: Whether to show a progress bar.

    Returns:
        ArviZ's container. Its `posterior` has x (in units of x), noise_std, alpha, beta,
        precision and, where they apply, gamma, signal, intercept, covariate and weights; complex
        values have a last dimension "part". docs/arviz.md describes the other groups.

    Raises:
        TooLargeError: If min(M, N)² N is above 2e9 and the rows of Phi are not orthonormal, or the
            draws would not fit in memory.
        KeyboardInterrupt: After Ctrl-C, with the draws so far in its attribute `draws`.

    Warns:
        ConvergenceWarning: If `draws` is None and the thresholds are not reached.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> draws = sppsbl.sample(sppsbl.fit(Phi, y), draws=50, progress=False)
        >>> draws.posterior["x"].shape
        (4, 50, 40)
    """
    require_room_to_sample(sampler)
    from sppsbl.inference.chains.plan import as_sampling_options
    from sppsbl.inference.sampling import sample_problem

    options = as_sampling_options(sampler, chains, warmup, draws, max_draws, seed)
    em = _EMArguments(prior)
    warnings = (ModelWarning,)  # a fit that has not converged still serves the chains
    with progress_of_call(progress, FIT_SHARE_OF_BAR):
        fitted = _fit_to_sample(Phi, y, noise_std, model, em, options, progress, warnings)
        return sample_problem(fitted.problem, fitted.prior, options, progress)


def from_samples(fit: Fit | Approximation, samples: Any, *, seed: Seed = 0) -> Any:
    """Turn any sampler's draws of the model of `fit` into the container that `sample` returns.

    `compare`, `predict`, `save`, the plots and ArviZ then work on them. The draws must be of the
    fit's own data, options and prior, as from `model.collapsed_of(fit)`. The sites
    are checked against one another, but another y or another prior would not show in them.

    Args:
        fit: It gives the data and the model.
        samples: A dict from each site's name to its draws (chain, draw, ...), after the warm-up.
            Or NumPyro's `MCMC` after its run, or ArviZ's container. These sites are read:

            - "alpha" (N,), and "beta" (E,) if the coupling learns it;
            - "noise_std" or "gamma", unless the fit was given the noise;
            - "weights", one for each row that counts, if the fit is robust;
            - "x", shaped like `fit.mean` and in its units. If it is absent, it is drawn exactly
              given the others, which is impossible under `positive`. A complex x may have a last
              axis of real and imaginary parts;
            - "diverging", if the sampler reports it. Otherwise no draw counts as divergent.

            Separate signals lie along a last axis. "precision" is only checked. The signal is
            computed afresh. The intercept, a background and the covariates' effects are drawn
            given x, and a warning says so if `samples` has them.
        seed: Of whatever is drawn here.

    Raises:
        ValueError: If a site is missing, unknown, of the wrong shape, or at odds with the fit.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> fit = sppsbl.fit(Phi, y)
        >>> run = sppsbl.sample(fit, draws=50, progress=False).posterior  # or any other sampler
        >>> samples = {name: run[name].values for name in ("alpha", "beta", "gamma")}
        >>> sppsbl.from_samples(fit, samples).posterior["x"].shape
        (4, 50, 40)
    """
    from sppsbl.inference.sampling import container_of_samples

    if isinstance(fit, Approximation):
        fit = fit.fit
    if not isinstance(fit, Fit):
        raise ValueError(
            f"from_samples takes a Fit first, and then the draws; not a {type(fit).__name__}."
        )
    return container_of_samples(fit.problem, fit.prior, samples, as_seed(seed))


@checks_flags
def approximate(fit: Fit, *, seed: Seed = 0, progress: bool = True) -> Approximation:
    """Approximate the posterior of the model that `fit` solved, in less time than `sample`.

    It is found by expectation propagation (EP) in a few fits' time, and checked. Where EP cannot be
    trusted, as on most real data, short Gibbs chains take its place, and `method` says so. For a
    few hundred coefficients they take from one to twenty seconds. The first call that needs
    them compiles for some seconds more, and again for complex or positive x.

    Args:
        fit: From `fit` or `fit_image`, under any coupling that has no switches.
        seed: The same seed gives the same result.
        progress: Whether Gibbs chains show a progress bar.

    Warns:
        ConvergenceWarning: If neither EP nor short chains can be trusted, or the result explains
            y far worse than `fit` does.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> quick = sppsbl.approximate(sppsbl.fit(Phi, y), progress=False)
        >>> list(quick.summary())
        ['mean', 'std', 'low_90', 'high_90', 'inclusion']
    """
    from sppsbl.inference import approximating

    if not isinstance(fit, Fit):
        raise ValueError(f"approximate takes a Fit, from sppsbl.fit; not a {type(fit).__name__}.")
    return approximating.approximate(fit, as_seed(seed), progress)


@checks_flags
def predict(
    draws: Any,
    Phi_new: MatrixLike,
    *,
    covariates: ArrayLike | None = None,
    noise: bool = True,
    noise_cov: ArrayLike | None = None,
    seed: Seed = 0,
) -> "xr.DataArray":
    """Return draws of y at new rows, with the dimensions chain, draw and measurement.

    Args:
        draws: From `sample`, or a `Report`.
        Phi_new: (K, N), like Phi. Named columns are paired with the model's by name.
        covariates: Those of the new rows, if the model has any.
        noise: Whether to add it: that of a sound row, as in `Fit.predict`.
        noise_cov: The new rows' variances, on the scale of the model's `noise_cov`: one number,
            (K,), or a (K, K) covariance. The noise is N(0, noise_std² noise_cov). By default a new
            row has the mean variance of the model's rows that count.
        seed: Of that noise.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> draws = sppsbl.sample(Phi[:18], y[:18], draws=50, progress=False)
        >>> sppsbl.predict(draws, Phi[18:]).shape
        (4, 50, 2)
    """
    from sppsbl.inference.results.container import predict_from_draws

    if isinstance(draws, Report):
        draws = draws.posterior
    return predict_from_draws(draws, Phi_new, covariates, noise, as_seed(seed), noise_cov)


def compare(fit: Fit | Approximation, draws: Any) -> Report:
    """Judge whether `fit` sits where the posterior's mass is, and say how the two differ.

    Of a fast posterior, from `approximate`, the spreads are judged as well as the centre.

    Raises:
        ValueError: If `fit` and `draws` are of different data, models or priors.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> fit = sppsbl.fit(Phi, y)
        >>> too_few = sppsbl.sample(fit, draws=10, progress=False)
        >>> sppsbl.compare(fit, too_few).verdict
        'inconclusive'
    """
    from sppsbl.validation import comparison

    return comparison.compare(fit, draws)


@_with_model_options
@checks_flags
def validate(
    Phi: "MatrixLike | Fit | Approximation",
    y: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    *,
    prior: PriorLike = None,
    update: str = "paper",
    method: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    start: Fit | None = None,
    sampler: str = "gibbs",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    seed: Seed = 0,
    progress: bool = True,
    **model: Unpack[ModelKeywords],
) -> Report:
    """Fit by EM, sample the same model, and report whether the two agree.

    This is `fit`, `sample` and `compare` in one step.

    Args:
        Phi: As in `fit`. Or, in its place, a `Fit` or an `Approximation`, which is then judged
            against draws of its own model.
        y, noise_std, prior, update, method, max_iter, tol, start: As in `fit`.
        model: See `ModelOptions`.
        sampler, chains, warmup, draws, max_draws, seed, progress: As in `sample`.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> sppsbl.validate(Phi, y, progress=False).verdict
        'agree'
    """
    require_room_to_sample(sampler)
    from sppsbl.inference.chains.plan import as_sampling_options
    from sppsbl.inference.sampling import interrupt_with, sample_problem

    options = as_sampling_options(sampler, chains, warmup, draws, max_draws, seed)
    em = _EMArguments(prior, max_iter, tol, start, update, method)
    with progress_of_call(progress, FIT_SHARE_OF_BAR):
        fitted = _fit_to_sample(Phi, y, noise_std, model, em, options, progress, ALL_WARNINGS)
        posterior = sample_problem(fitted.problem, fitted.prior, options, progress)
        estimate = Phi if isinstance(Phi, Approximation) else fitted
        try:
            announce("Comparing the fit with the draws")
            return compare(estimate, posterior)
        except KeyboardInterrupt:
            raise interrupt_with(posterior) from None


@_with_model_options
def gibbs_kernel(
    Phi: MatrixLike,
    y: ArrayLike,
    *,
    noise_std: ArrayLike | None = None,
    prior: PriorLike = None,
    **model: Unpack[ModelKeywords],
) -> "Gibbs":
    """Return the Gibbs sampler as a kernel for `numpyro.infer.MCMC`, under `jax.enable_x64()`.

    The chain starts from EM's estimate. Its samples are "x" (N, L), "alpha", "beta",
    "noise_std" and, where they apply, "gamma" and "weights".

    Args:
        Phi, y, noise_std, prior: As in `fit`.
        model: See `ModelOptions`.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> import jax
        >>> from numpyro.infer import MCMC
        >>> kernel = sppsbl.gibbs_kernel(Phi, y)
        >>> mcmc = MCMC(kernel, num_warmup=10, num_samples=20, progress_bar=False)
        >>> with jax.enable_x64(True):
        ...     mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["x"].shape
        (20, 40, 1)
    """
    from sppsbl.inference.gibbs.kernel import Gibbs
    from sppsbl.inference.target import Position, Target

    problem = as_problem(Phi, y, noise_std, **model)
    if problem.data.separate:
        raise ValueError("A kernel samples one model: pass one column of y, or joint=True.")
    fitted = fit_problem(problem, prior, as_settings(problem.models[0]), warnings=())

    transform = fitted.problem.transform
    (gaussian,) = fitted._gaussians()
    start = Position(
        gaussian.mean, fitted.alpha, fitted.beta, np.array(fitted.noise_std), transform.weights
    )
    (sampled_model,) = fitted.problem.weighted(NO_WEIGHTS).models  # the weights are drawn too
    target = Target.of(sampled_model, as_hyper(fitted.prior))
    return Gibbs(target, start, partial(transform.to_user, axis=-2))


class _EMArguments(NamedTuple):
    """The arguments of `sample` or `validate` that concern the fit alone, not yet checked."""

    prior: PriorLike = None
    max_iter: int | None = None
    tol: float | None = None
    start: Fit | None = None
    update: str = "paper"
    method: str = "auto"

    def stated(self) -> list[str]:
        """Return the names of the arguments that are not at their defaults."""
        names = []
        for name, default in self._field_defaults.items():
            value = getattr(self, name)
            is_default = value is None or (isinstance(value, str) and value == default)
            if not is_default:
                names.append(name)
        return names


def _fit_to_sample(
    Phi: "MatrixLike | Fit | Approximation",
    y: ArrayLike | None,
    noise_std: ArrayLike | None,
    model: ModelKeywords,
    em: _EMArguments,
    options: "SamplingOptions",
    progress: bool,
    warnings: WarningKinds,
) -> Fit:
    """Return the fit whose model and prior are to be sampled: the one in `Phi`, or a new one.

    A problem that cannot be sampled with these `options` is refused before EM runs. Screening
    settles all that the plan depends on except the graph, which prior="auto" can only widen, so
    nothing is refused that could have been sampled after the fit.
    """
    from sppsbl.inference.sampling import plan_for

    if isinstance(Phi, Fit | Approximation):
        data = {"y": y, "noise_std": noise_std}
        stated = [name for name, value in data.items() if value is not None]
        stated += [*em.stated(), *model]
        if stated:
            raise ValueError(
                f"A fit brings its own data, options and prior, so leave out {', '.join(stated)}. "
                "To change them, fit again."
            )
        return Phi if isinstance(Phi, Fit) else Phi.fit

    if y is None:
        raise TypeError("y is missing: pass Phi and y, or a Fit in place of both.")
    problem = as_problem(Phi, y, noise_std, **model)
    settings = as_settings(
        problem.models[0], em.update, em.method, em.max_iter, em.tol, options.seed
    )
    return fit_problem(
        problem,
        em.prior,
        settings,
        progress=progress,
        start=em.start,
        warnings=warnings,
        before_em=partial(plan_for, options=options),
    )
