"""A progress bar that quick work never shows."""

import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from tqdm import tqdm

PATIENCE = 2.0  # seconds before a bar appears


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
