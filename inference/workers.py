"""The loop over separate signals, in this process or on an executor, and its progress bar."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

from sppsbl.model.base.machine import one_blas_thread

if TYPE_CHECKING:
    from tqdm import tqdm

PATIENCE = 2.0  # seconds before a bar appears
# Each task carries a copy of Φ. So many keep tens of cores evenly busy, and the copies few.
MOST_TASKS = 100

Returned = TypeVar("Returned")


class Progress:
    """Call it after some units of work, with a few words on how that went."""

    def __init__(self, wanted: bool, title: str) -> None:
        self.due = time.monotonic() + PATIENCE if wanted else float("inf")
        self.title, self.count = title, 0
        self.total: int | None = None
        self.bar: tqdm | None = None

    def __call__(self, note: str, count: int = 1) -> None:
        if self.bar is None and time.monotonic() > self.due:
            from tqdm import tqdm

            self.bar = tqdm(desc=self.title, total=self.total, initial=self.count, leave=False)
        self.count += count
        if self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(count)

    def expect(self, more: int) -> None:
        """Say how many units are still to come."""
        self.total = self.count + more
        if self.bar is not None:
            self.bar.total = self.total

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()


class Workers(NamedTuple):
    """Where the signals are solved, and the bar that counts them."""

    executor: Executor | None
    bar: Progress

    def map(
        self, note: str, function: Callable[..., Returned], *arguments: Sequence
    ) -> list[Returned]:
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


def _run(function: Callable[..., Returned], calls: list[tuple]) -> list[Returned]:
    with one_blas_thread():  # the executor's other workers have the other cores
        return [function(*call) for call in calls]
