"""The options of a run of the samplers, checked before any work is done."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from numpy.typing import NDArray

from sppsbl.inference.chains.target import factor_free_gain
from sppsbl.model.base.checks import Seed, as_count, as_seed, check_choice
from sppsbl.model.base.machine import TooLargeError, memory_limit, require_memory
from sppsbl.model.coupling import require_continuous
from sppsbl.model.data.design import MAX_WORK
from sppsbl.model.linear_model import LinearModel

FIRST_ROUND = 250  # draws in each chain before the first check

PRIOR_DRAWS = 500  # that are kept beside the posterior's
WARMUP = {"gibbs": 50, "nuts": 300}
BUDGET = {"gibbs": 5000, "nuts": 2000}
USUAL_WORK = 4000 * 32  # the operations of a usual run, over min(M, N)² N
# Past `MAX_WORK` only orthonormal rows are sampled, and the draws are reduced to the noise and x
# in single precision. By default such a run keeps no more than this, or its first round.
REDUCED_BYTES = 2**30
OBJECT_BYTES = 3000


class Plan(NamedTuple):
    """The checked options of `sppsbl.sample`. Numbers of draws are of those kept in each chain."""

    sampler: str
    chains: int
    warmup: int  # the least number of draws that a chain discards
    warmup_share: float  # of those that it keeps, if that is more
    draws: int | None  # None if a rule is to find the number
    first: int  # the draws at its first check
    budget: int
    seed: int
    reduced: bool  # whether α and β are dropped, and x is kept in single precision
    averaged: bool = False  # as in `Sampler.chain`

    def warmup_for(self, count: int) -> int:
        """The draws that a chain discards, if it keeps `count`."""
        return max(self.warmup, int(self.warmup_share * count))


class Check(NamedTuple):
    """What a rule for stopping says of the draws so far."""

    stop: bool  # whether more are needless, or hopeless
    fault: str = ""  # the warning that is due if the run ends here
    note: str = ""  # for the progress bar
    needs: float = 1.0  # a guess at how many times as many draws would do
    growth: float = 1.5  # and how many times as many to take before the next check


# It is given a function from a variable's name to each model's draws (chain, draw, ...) of that.
Kept = Callable[[str], list[NDArray]]
StoppingRule = Callable[[Kept], Check]


def as_plan(
    models: Sequence[LinearModel],
    sampler: str,
    chains: int,
    warmup: int | None,
    draws: int | None,
    max_draws: int | None,
    seed: Seed,
    besides: int = 0,
) -> Plan:
    """Check the options, and refuse `models` too large to sample before any work is done.

    `besides` is how many further numbers will be kept with each column of each draw of x.
    """
    model = models[0]
    check_choice(sampler, "sampler", WARMUP)
    require_continuous(model.coupling)
    chains, seed = as_count(chains, "chains"), as_seed(seed)
    warmup = None if warmup is None else as_count(warmup, "warmup", 0)
    draws = None if draws is None else as_count(draws, "draws")
    budget = draws or (BUDGET[sampler] if max_draws is None else as_count(max_draws, "max_draws"))
    if draws is None and chains < 2:
        raise ValueError(
            "chains is 1, but R-hat needs two to know when to stop. Fix draws, or use more."
        )
    (m, n), columns = model.shape, len(models) * model.y.shape[1]
    reduced = (work := model.Phi.work) > MAX_WORK
    if reduced and not (sampler == "gibbs" and factor_free_gain(model)):
        hours = USUAL_WORK * work / 30e9 / 3600
        raise TooLargeError(
            f"Sampling at {m} x {n} would take about {hours:.2g} core-hours at 30 GFLOP/s: "
            f"min(M, N)² N is {work:.2g}, and the limit is {MAX_WORK:.0g}, except for Gibbs on "
            "orthonormal rows. Use `approximate`, and validate on a smaller problem of the kind."
        )
    # Each draw is held three times at the peak, and its small arrays cost some kB as objects.
    numbers_kept = 4 * n + len(model.graph.edges) + 4 * m + (besides or n)
    numbers_kept = (n + besides) // 2 if reduced else numbers_kept
    size = chains * columns * (3 * model.y.itemsize * numbers_kept + OBJECT_BYTES)
    if reduced and not (draws or max_draws):
        budget = min(budget, max(3 * REDUCED_BYTES // size, FIRST_ROUND))
    first = draws or min(FIRST_ROUND, budget)
    # Gibbs adapts nothing, so a run that turns out long can drop more of its start.
    share = 1 / 8 if warmup is None and sampler == "gibbs" else 0.0
    warmup = WARMUP[sampler] if warmup is None else warmup
    plan = Plan(sampler, chains, warmup, share, draws, first, budget, seed, reduced)
    unkept = plan.warmup_for(first) + (0 if reduced else PRIOR_DRAWS / chains)
    what = f"Keeping {chains} x {first} draws, and {plan.warmup_for(first)} each of warm-up,"
    require_memory(size * (first + unkept), what, "Ask for fewer draws")
    room = memory_limit() // size - unkept  # a longer run has a longer warm-up, by an eighth
    return plan._replace(budget=int(min(budget, max(room * 8 / 9, first))))
