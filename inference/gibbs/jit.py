"""How the sampler's inner loops are compiled by numba, and kept on disk if the disk allows."""

from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from sppsbl.model.base.checks import Function

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
OPTIONS["no_cfunc_wrapper"] = True  # nothing calls these from C, and it saves compiling
# These three mark what compiled functions alone may call. One that makes no array needs no counts
# of references (`_nrt`), which would take a quarter of its time.
allocating = register_jitable(**OPTIONS)
inner = register_jitable(_nrt=False, **OPTIONS)
inlined = register_jitable(_nrt=False, forceinline=True, **OPTIONS)


class OptionalCache(FunctionCache):
    """numba's cache, whose failure costs the time to compile and nothing else."""

    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything
            self._forget()
            return None

    def save_overload(self, *arguments: object) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:  # the index may now point to a file that holds older code
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def compiled(function: Function) -> Function:
    """`function` as machine code that frees the interpreter, so that chains run side by side."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # there is no folder that numba may write to
        dispatcher._cache = OptionalCache(function)  # as cache=True would, with numba's own
    return dispatcher
