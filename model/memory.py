"""How much memory this process may have: the machine's, a container's, or `ulimit`'s."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

UNKNOWN = 16 * 2**30  # on Windows, which has no sysconf


def available_bytes() -> float:
    """The least of the three."""
    return min([_installed(), *room_under_ulimit()])


@cache
def _installed() -> float:
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return UNKNOWN
    return min([total, *container_caps(Path("/"))])


def container_caps(root: Path) -> Iterator[int]:
    """Those of this process's control group and of each group above it, in either version."""
    groups = {"/"}
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        fields = (line.split(":", 2) for line in lines)
        groups |= {group for _, kinds, group in fields if not kinds or "memory" in kinds}
    for group in {folder for own in groups for folder in (Path(own), *Path(own).parents)}:
        for name in (f"{group}/memory.max", f"memory{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int(Path(f"{root}/sys/fs/cgroup/{name}").read_text())


def room_under_ulimit() -> Iterator[int]:
    """`ulimit -v` and `-d` count what is mapped already, which can be gigabytes."""
    try:
        import resource
    except ImportError:
        return
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[column])
            yield max(cap - pages * resource.getpagesize(), 0)
