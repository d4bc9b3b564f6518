"""Spelling the model's options out in each function that takes them, for `help` and notebooks."""

import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

from sppsbl.model.arguments import OPTIONS

Function = TypeVar("Function", bound=Callable[..., object])


def spelled_out(function: Function) -> Function:
    """Replace `**model` by the `ModelOptions`, in the signature and under the docstring's Args."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    after = 1 + [parameter.name for parameter in own].index("prior")
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, (kind, default, _) in OPTIONS.items()
    ]
    vars(function)["__signature__"] = signature.replace(
        parameters=own[:after] + shared + own[after:]
    )
    described = "\n".join(
        textwrap.fill(f"{name}: {text}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, (_, _, text) in OPTIONS.items()
    )
    function.__doc__ = (inspect.getdoc(function) or "").replace(
        "    model: See `ModelOptions`.", described
    )
    return function
