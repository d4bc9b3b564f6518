"""How the sampler's inner loops are compiled by numba, and kept on disk if the disk allows."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, cast

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, overload, register_jitable

from sppsbl.inference.gibbs import lapack
from sppsbl.inference.progress import announce
from sppsbl.model.base.checks import Function

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
OPTIONS["no_cfunc_wrapper"] = True  # nothing calls these from C, and it saves compiling


class Part(JITCodeLibrary):
    """A function that is optimised, and made machine code, only within one that Python calls.

    numba would do both for it alone, and anew with each caller on the way, which takes half of its
    time. A numba that lacks the methods which are replaced here does just that.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Callers get a copy. Machine code from the original would be run in place of theirs."""
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class PartCompiler(Compiler):
    """Compiles a function as a `Part`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.state.library = Part(self.state.targetctx.codegen(), "part")
        self.state.library.enable_object_caching()


OF_PARTS: Any = OPTIONS | {"pipeline_class": PartCompiler}
# These three mark what compiled functions alone may call. One that makes no array needs no counts
# of references (`_nrt`), which would take a quarter of its time.
allocating = register_jitable(**OF_PARTS)
inner = register_jitable(_nrt=False, **OF_PARTS)
inlined = register_jitable(_nrt=False, forceinline=True, **OF_PARTS)


class OptionalCache(FunctionCache):
    """numba's cache, whose failure costs the time to compile and nothing else."""

    def _index_key(self, *arguments: object) -> tuple:
        """numba looks at a function's own file alone, but it may call into any of this folder."""
        sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
        return *super()._index_key(*arguments), hashlib.sha256(sources).hexdigest()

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


class Announcer(event.Listener):
    """Tells the progress bar when numba begins to compile."""

    def on_start(self, _: event.Event) -> None:
        announce("Compiling the sampler, which takes some seconds the first time")

    def on_end(self, _: event.Event) -> None:
        """The next draw replaces those words."""


def announcing() -> AbstractContextManager:
    """A context in which that is told."""
    return event.install_listener("numba:compile", Announcer())


def compiled(function: Function) -> Function:
    """`function` as machine code that frees the interpreter, so that chains run side by side."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # there is no folder that numba may write to
        dispatcher._cache = OptionalCache(function)  # as cache=True would, with numba's own
    return dispatcher


def in_place_of(in_python: Callable) -> Callable[[Function], Function]:
    """Marks a function that compiled callers get, where Python gets `in_python`."""

    def marked(function: Function) -> Function:
        overload(in_python, jit_options=OF_PARTS, strict=False)(lambda *_: function)
        return cast(Function, in_python)

    return marked


def shared(function: Function) -> Function:
    """`function` for compiled callers, and for Python, whose entry is compiled only if used."""
    dispatcher = compiled(function)
    return in_place_of(lambda *arguments: dispatcher(*arguments))(function)


def _link(routine: Callable[..., int], addresses: tuple[int, int]) -> None:
    """Let compiled code call a `routine` of `lapack.py`, with its arguments stored as there.

    It is called by a name, since code on disk must hold no address.
    """
    names = [f"sppsbl_{kind}_{routine.__name__}" for kind in ("real", "complex")]
    for name, address in zip(names, addresses, strict=True):
        llvmlite.binding.add_symbol(name, address)

    @infer_global(routine)
    class ReturnsAnInteger(AbstractTemplate):
        def generic(self, kinds: tuple, _: dict) -> Any:
            return types.int64(*kinds)

    @lower_builtin(routine, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (dtype,), stored = {kind.dtype for kind in signature.args if hasattr(kind, "dtype")}, []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                stored.append(context.make_array(kind)(context, builder, value).data)
            else:
                wide = types.complex128 if isinstance(kind, types.Float) else types.int64
                value = context.cast(builder, value, kind, wide)
                stored.append(cgutils.alloca_once_value(builder, value))
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(stored))
        name = names[dtype == types.complex128]
        function = cgutils.get_or_insert_function(builder.module, form, name)
        builder.call(function, [builder.bitcast(each, cgutils.voidptr_t) for each in stored])
        return builder.load(stored[-1])


for linked in lapack.ADDRESSES.items():
    _link(*linked)
for function in (lapack.factor, lapack.solve, lapack.add_square):
    inner(function)
