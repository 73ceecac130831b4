"""The modules of the formats do not import each other in a circle, not even for annotations."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import tensorfit.formats


def siblings(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == 1:
            yield from [node.module] if node.module else (alias.name for alias in node.names)


def test_imports_form_no_circle():
    paths = Path(tensorfit.formats.__file__).parent.glob("*.py")
    order = list(TopologicalSorter({p.stem: set(siblings(p)) for p in paths}).static_order())
    assert order.index("_tensor") < order.index("_train") < order.index("_tucker")
