"""Imports point one way, and torch's private APIs stand in one module."""

import ast
import graphlib
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchnls"
# A part imports from itself and from the lines above its own.
LAYERS = [
    "runtime",
    "derivatives",
    "geometry",
    "problem",
    "methods",
    "trace",
    "eager fused",
    "driver",
    "gradients",
    "api",
    "graph optim",
    "io monitors",
    "distributed lightning old_pickles",
    "__init__",
]
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def nodes_of(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imports_of(module):
    """Wherever they stand: inside functions and for type checkers too."""
    for node in nodes_of(module):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in node.names:
                candidates = (*base, name.name), (*base, name.name, "__init__"), base, (*base, "__init__")
                yield next(candidate for candidate in candidates if candidate in MODULES)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "deferred":
            for name in (part.value for part in ast.walk(node) if isinstance(part, ast.Constant)):
                base = tuple(name.split("."))
                yield base if base in MODULES else (*base, "__init__")


def test_no_part_imports_from_its_own_layer_or_a_later_one():
    depth = {part: number for number, line in enumerate(LAYERS) for part in line.split()}
    upward = [
        (module, target)
        for module in MODULES
        for target in imports_of(module)
        if target[0] != module[0] and depth[target[0]] >= depth[module[0]]
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: set(imports_of(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_only_one_module_names_a_private_part_of_torch():
    def names(node):
        if isinstance(node, ast.Attribute):
            return [ast.unparse(node)]
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        return [prefix + name.name for name in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []

    private = re.compile(r"torch(\.\w+)*\._(?!_|foreach)")  # the foreach operators are documented
    users = {module for module in MODULES for node in nodes_of(module) if any(map(private.match, names(node)))}
    assert users == {("runtime", "internals")}
