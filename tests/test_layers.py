"""Imports point down the layers, those inside functions too."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import tensorfit

LAYERS = [
    {"_memory", "_clock"},
    {"_checks"},
    {"_threads"},
    {"_parallel"},
    {"_linalg"},
    {"kernels"},
    {"formats"},
    {"operators"},
    {"manifolds", "local"},
    {"preconditioners"},
    {"runs"},
    {"sweeps"},
    {"linear"},
    {"descent"},
    {"evolution", "eigen", "samples", "stats"},
    {"estimators"},
    {"problems", "io"},
    {"interop", "plotting"},
    {"__init__"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
ROOT = Path(tensorfit.__file__).parent


def imported(path):
    """The parts of the package that a file imports from."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [f"{alias.name}.__init__" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("tensorfit."))


def test_imports_point_down():
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), target, path.name)
        for path in ROOT.rglob("*.py")
        for target in imported(path)
    }
    assert ("estimators", "linear", "_base.py") in edges
    upward = [
        (own, target, name)
        for own, target, name in edges
        if own != target and LEVELS.get(target, len(LAYERS)) >= LEVELS[own]
    ]
    assert not upward
