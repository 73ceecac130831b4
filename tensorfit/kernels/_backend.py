"""The choice between the kernels as they stand and their compiled form."""

from __future__ import annotations

import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse

from . import _bands, _contractions, _krylov, _ranks
from ._primitives import Blocks

_MODULES = _contractions, _ranks, _bands, _krylov
_NO_INDICES = np.zeros(0, np.int64)


class Kernels:
    """The kernels that a sweep calls. An instance may hold compiled ones under the same names."""

    times_each = staticmethod(_contractions.times_each)
    flip = staticmethod(_contractions.flip)
    lift = staticmethod(_contractions.lift)
    advance = staticmethod(_contractions.advance)
    on_frames = staticmethod(_contractions.on_frames)
    apply_local = staticmethod(_contractions.apply_local)
    local_tensor = staticmethod(_contractions.local_tensor)
    local_residual = staticmethod(_contractions.local_residual)
    local_matrix = staticmethod(_contractions.local_matrix)
    split = staticmethod(_ranks.split)
    partner = staticmethod(_ranks.partner)
    truncation = staticmethod(_ranks.truncation)
    cut_product = staticmethod(_ranks.cut_product)
    selection = staticmethod(_ranks.selection)
    normal_directions = staticmethod(_ranks.normal_directions)
    new_columns = staticmethod(_ranks.new_columns)
    test_vectors = staticmethod(_ranks.test_vectors)
    pass_on = staticmethod(_ranks.pass_on)
    factorize_bands = staticmethod(_bands.factorize_bands)
    solve_bands = staticmethod(_bands.solve_bands)
    change_bases = staticmethod(_bands.change_bases)
    conjugate_gradient_step = staticmethod(_krylov.conjugate_gradient_step)
    arnoldi_step = staticmethod(_krylov.arnoldi_step)

    def __init__(self, dtype: Any, compiled: dict[str, Callable[..., Any]] | None = None) -> None:
        self.dtype = np.dtype(dtype)
        self.compiled = compiled is not None
        self.__dict__.update(compiled or {})

    def array(self, values: Any) -> Any:
        """`values` as the kernels take them: contiguous, writable and of their dtype."""
        array = np.ascontiguousarray(values, self.dtype)
        return array if array.flags.writeable else array.copy()

    def blocks(self, matrix: Any) -> Blocks:
        """A dense or sparse matrix in the form that `multiply_blocks` takes.

        For Numba that is the values, columns and row starts of the CSR format, the last two being
        empty for a dense matrix.
        """
        if isinstance(matrix, np.ndarray):
            dense = self.array(matrix)
            return (dense, _NO_INDICES, _NO_INDICES) if self.compiled else dense
        if not self.compiled:
            return matrix
        rows = scipy.sparse.csr_array(matrix)
        indices = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
        return self.array(rows.data)[None], *indices


class _NoTimeToCompileError(Exception):
    """The kernels are not in the cache, and the solve has a time limit."""


_lock = threading.Lock()
_loaded: dict[np.dtype[Any], Kernels] = {}


def _compiled(dtype: np.dtype[Any], may_compile: bool) -> Kernels:
    from ._numba import compile_kernels

    def announce() -> None:
        if not may_compile:
            raise _NoTimeToCompileError
        print(
            f"tensorfit: compiling the {dtype} kernels with Numba. This takes about a minute, and "
            "later runs load them from a cache.",
            file=sys.stderr,
        )

    functions = [
        function
        for module in _MODULES
        for function in vars(module).values()
        if inspect.isfunction(function) and function.__module__ == module.__name__
    ]
    called = [function for function in functions if function.__name__ in vars(Kernels)]
    return Kernels(dtype, compile_kernels(called, functions, dtype, announce))


def load_kernels(dtype: Any, may_compile: bool = True) -> Kernels:
    """The kernels for float64 or complex128: compiled if Numba is there and not turned off.

    Without `may_compile`, compiled kernels are used only if they are in the cache already.
    """
    dtype = np.dtype(dtype)
    if os.environ.get("TENSORFIT_NUMBA") == "0":
        return Kernels(dtype)
    with _lock:
        if dtype not in _loaded:
            try:
                _loaded[dtype] = (
                    _compiled(dtype, may_compile) if find_spec("numba") else Kernels(dtype)
                )
            except _NoTimeToCompileError:
                return Kernels(dtype)
            except (ImportError, OSError, RuntimeError) as error:
                # Numba may not fit this NumPy, or may find no folder for its cache.
                warnings.warn(
                    f"Numba could not be used ({error}), so tensorfit runs on NumPy alone. If no "
                    "folder is writable, set NUMBA_CACHE_DIR; TENSORFIT_NUMBA=0 silences this.",
                    stacklevel=2,
                )
                _loaded[dtype] = Kernels(dtype)
        return _loaded[dtype]
