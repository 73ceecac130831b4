"""Where the time of `solve` goes: matrix products, LAPACK, sparse products, and the rest.

The package is imported with a clock around every ``@`` and every call into LAPACK.
"""

from __future__ import annotations

import ast
import builtins
import importlib.machinery
import os
import time
from collections import Counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

# Numba cannot compile the clocks.
os.environ["TENSORFIT_NUMBA"] = "0"

totals: Counter[str] = Counter()


def clocked_product(left: Any, right: Any) -> Any:
    """`left @ right`, with its time and its floating-point operations added up."""
    start = time.perf_counter()
    result = left @ right
    if isinstance(left, np.ndarray):
        totals["products"] += time.perf_counter() - start
        # NumPy computes only half of Mᵀ M.
        halved = left.ndim == 2 and left.base is not None and left.base is right
        totals["flops"] += (1 if halved else 2) * np.size(result) * left.shape[-1]
    elif hasattr(left, "nnz"):
        totals["sparse"] += time.perf_counter() - start
    return result


def clocked_call(function: Any, *arguments: Any, **options: Any) -> Any:
    """A call, with its time added to LAPACK's."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    totals["lapack"] += time.perf_counter() - start
    return result


class Clocks(ast.NodeTransformer):
    """Rewrites products and LAPACK calls into their clocked forms."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        return ast.Call(ast.Name("clocked_product", ast.Load()), [node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        self.generic_visit(node)
        if not name.startswith(("lapack.", "np.linalg.", "scipy.linalg.", "gtt", "gbt")):
            return node
        return ast.Call(
            ast.Name("clocked_call", ast.Load()), [node.func, *node.args], node.keywords
        )


def install_clocks() -> None:
    """Make the next import of the package compile its sources with the clocks in."""
    vars(builtins).update(clocked_product=clocked_product, clocked_call=clocked_call)
    plain = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader: Any, name: str) -> Any:
        if name.partition(".")[0] != "tensorfit":
            return plain(loader, name)
        tree = Clocks().visit(ast.parse(loader.get_source(name)))
        return compile(ast.fix_missing_locations(tree), loader.path, "exec")

    importlib.machinery.SourceFileLoader.get_code = get_code


def main() -> None:
    """Print the shares and the rates."""
    install_clocks()
    from cases import CASES
    from common import table, timed, with_rhs

    from tensorfit import solve

    def row(name: str) -> tuple[Any, ...]:
        system = with_rhs(CASES[name].build())
        totals.clear()
        seconds = timed(solve, *system, CASES[name].tol)[1]
        shares = [round(100 * totals[part] / seconds) for part in ("products", "lapack", "sparse")]
        gigaflops = totals["flops"] / 1e9
        return name, *shares, 100 - sum(shares), gigaflops / totals["products"], gigaflops / seconds

    header = "case", "BLAS", "LAPACK", "sparse", "rest", "GFLOP/s in BLAS", "GFLOP/s overall"
    table("Percent of the time of solve", header, map(row, list(CASES)[:3]))
    matrix = np.random.default_rng(0).random((2000, 2000))
    with threadpool_limits(1):
        rate = 2 * 2000**3 / 1e9 / min(timed(np.matmul, matrix, matrix)[1] for _ in range(3))
    kernel = next((i["architecture"] for i in threadpool_info() if "architecture" in i), "unknown")
    print(f"\nA product of order 2000 on one core: {rate:.0f} GFLOP/s, with the {kernel} kernel")


if __name__ == "__main__":
    main()
