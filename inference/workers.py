"""The loop over separate signals: in this process, or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple, TypeVar

from sppsbl.inference.progress import Progress
from sppsbl.inference.threads import one_blas_thread

# Each task carries a copy of Φ. So many keep tens of cores evenly busy, and the copies few.
MOST_TASKS = 100

Found = TypeVar("Found")


class Workers(NamedTuple):
    """Where the signals are solved, and the bar that counts them."""

    executor: Executor | None
    bar: Progress

    def map(self, note: str, function: Callable[..., Found], *arguments: Sequence) -> list[Found]:
        """`function` of each signal's `arguments`, in order. The bar shows `note`."""
        calls, found = list(zip(*arguments, strict=True)), []
        if len(calls) > 1:
            self.bar.expect(len(calls))
        if self.executor is None or len(calls) == 1:
            for call in calls:
                found.append(function(*call))
                self.bar(note)
            return found

        size = -(-len(calls) // MOST_TASKS)
        # As partials, because Dask would search arguments for tasks of its own.
        tasks = (partial(_run, function, calls[i : i + size]) for i in range(0, len(calls), size))
        futures = [self.executor.submit(task) for task in tasks]
        try:
            for future in futures:
                found += (results := future.result())
                self.bar(note, len(results))
        finally:
            for future in futures:
                future.cancel()
        return found


def as_executor(executor: Executor | None) -> Executor | None:
    """Refuse what cannot take tasks."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            f"executor is {executor!r}; give a concurrent.futures.Executor, such as "
            "ProcessPoolExecutor(), or a Dask client's get_executor()."
        )
    return executor


def _run(function: Callable[..., Found], calls: list[tuple]) -> list[Found]:
    with one_blas_thread():  # the executor's other workers have the other cores
        return [function(*call) for call in calls]
