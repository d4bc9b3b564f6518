"""The one progress bar of a call. Whatever runs inside the call says there what it waits for."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

PATIENCE = 2.0  # seconds before a bar appears
LAYOUT = "{percentage:3.0f}%|{bar:10}| {elapsed} {desc}"
FITTING = 0.1  # the share of the bar that a fit gets, in a call that goes on to sample
NEARLY = 0.99  # the end of any estimate, since only the end of the call is sure


class Progress:
    """How far a call has come, which never goes back, and a few words on what it is doing."""

    def __init__(self, wanted: bool) -> None:
        self.due = time.monotonic() + PATIENCE if wanted else None
        self.share = self.start = 0.0
        self.end, self.lock = NEARLY, threading.Lock()
        self.bar: tqdm | None = None

    def part(self, end: float) -> None:
        """Give the work that now begins the bar from where it is up to `end`."""
        self.start, self.end = self.share, min(end, NEARLY)

    def say(self, words: str, share: float = 0.0, at_once: bool = False) -> None:
        """Show the `words`, and move on to this `share` of the present part if that is further."""
        if self.due is not None:
            with self.lock:  # chains call this from their threads
                self._show(words, share, at_once or time.monotonic() > self.due, at_once)

    def _show(self, words: str, share: float, is_due: bool, at_once: bool) -> None:
        self.share = max(self.share, self.start + (self.end - self.start) * min(share, 1))
        if self.bar is None and is_due:
            from tqdm import tqdm

            self.bar = tqdm(
                desc=words, total=1, initial=self.share, bar_format=LAYOUT, leave=False, miniters=0
            )
        if self.bar is not None:
            self.bar.n = self.share
            self.bar.set_description_str(words, refresh=at_once)
            self.bar.update(0)


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def progress_of_call(wanted: bool, fitting: float = 1.0) -> Iterator[Progress]:
    """A new bar; or, inside a call that has one already, that one.

    A call that first fits and then samples says what share of its bar is for the `fitting`.
    """
    if outer := _current.get():
        yield outer if wanted else Progress(False)
        return
    token = _current.set(progress := Progress(wanted))
    progress.part(fitting)
    try:
        yield progress
    finally:
        _current.reset(token)
        if progress.bar is not None:
            progress.bar.close()


def announce(words: str) -> None:
    """Say that a long wait begins, on the bar of the call that is under way, if there is one."""
    if progress := _current.get():
        progress.say(words, at_once=True)
