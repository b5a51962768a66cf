"""Imports point one way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchnls"
# Each line may import from the lines above it.
LAYERS = [
    "runtime",
    "derivatives",
    "problem",
    "methods",
    "callbacks solution stored_options",
    "eager fused optim monitors distributed",
    "sparse driver",
    "gradients",
    "covariance options linear_problems repeats",
    "solve graph iterative",
    "entry_points layers io",
    "fitting lightning",
    "__init__",
]


def test_no_part_imports_from_its_own_layer_or_a_later_one():
    depth = {part: number for number, line in enumerate(LAYERS) for part in line.split()}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module.split(".")[0]] if node.module else [name.name for name in node.names]:
                    assert target == parts[0] or depth[target] < depth[parts[0]], (path, target)
