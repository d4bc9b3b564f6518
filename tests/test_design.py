"""The rules of docs/architecture.md."""

import ast
import inspect
import pydoc
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sppsbl
from sppsbl.model.arguments import OPTIONS

ROOT = Path(__file__).parent.parent
LAYERS = ["model", "inference", "validation", "interface"]


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(["sppsbl", *(p for p in parts if p not in ("interface", "__init__"))])


PATHS = {module_name(path): path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in PATHS.items()}


def layer(name):
    return LAYERS.index(PATHS[name].relative_to(ROOT).parts[0])


def imports(node):
    """Our modules that run when `node` does, inside its functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.ImportFrom):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in PATHS else node.module for name in names} & PATHS.keys()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & PATHS.keys()
    return set().union(*map(imports, ast.iter_child_nodes(node)))


def test_imports_run_one_way_and_in_no_circle():
    needs = {name: imports(tree) for name, tree in TREES.items()}
    assert not [
        (name, other) for name in needs for other in needs[name] if layer(other) > layer(name)
    ]
    assert set(TopologicalSorter(needs).static_order()) == PATHS.keys()


def test_no_module_reaches_into_anothers_private_attribute():
    allowed = {
        "_replace",
        "_asdict",
        "_fields",
        "_getframe",
        "_exit",
        "_processes",
    }  # the standard library's
    for name, tree in TREES.items():
        uses = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in uses if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        private = {node.attr for node in uses if node.attr[0] == "_" and node.attr[1] != "_"}
        assert private <= own | allowed, name


def test_few_annotations_of_the_core_are_a_bare_any():
    hints = [
        ast.unparse(hint)
        for name, tree in TREES.items()
        if layer(name) < 2
        for node in ast.walk(tree)
        for hint in (getattr(node, "annotation", None), getattr(node, "returns", None))
        if hint
    ]
    assert hints.count("Any") <= 0.05 * len(hints)


@pytest.mark.parametrize("name", ["fit", "sample", "validate", "gibbs_kernel"])
def test_help_shows_every_option_of_the_model(name, base):
    function = getattr(sppsbl, name)
    shown = " ".join(pydoc.render_doc(function).split())
    for option, (_, default, text) in OPTIONS.items():
        assert inspect.signature(function).parameters[option].default == default
        assert f"{option}: {text}" in shown
    with pytest.raises(TypeError, match="unexpected keyword argument 'grahp'"):
        function(base.Phi, base.y, grahp=None)
