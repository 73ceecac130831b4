"""The choice between the kernels as they stand and their compiled form."""

from __future__ import annotations

import inspect
import math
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
# The compiled sparse product wins above this size, and up to this share of nonzeros.
_SMALL_BLOCKS = 400
_SPARSE_SHARE = 0.12
# The time limits from which a solve may import Numba and load its cache, and may compile.
_LOADING_SECONDS = 3.0
_COMPILING_SECONDS = 600.0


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
            if not self.compiled:
                return dense
            if dense.size <= _SMALL_BLOCKS or np.count_nonzero(dense) > _SPARSE_SHARE * dense.size:
                return dense, _NO_INDICES, _NO_INDICES
            places = np.flatnonzero(dense)
            starts = np.searchsorted(places, np.arange(0, dense.size + 1, dense.shape[1]))
            return dense.ravel()[None, places], places % dense.shape[1], starts
        if not self.compiled:
            return matrix
        rows = scipy.sparse.csr_array(matrix)
        indices = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
        return self.array(rows.data)[None], *indices


class _NoTimeToCompileError(Exception):
    """The kernels are not in Numba's cache, and the solve has no time to compile them."""


_lock = threading.Lock()
_loaded: dict[np.dtype[Any], Kernels] = {}
# The dtypes whose kernels have been found missing from the cache.
_uncached: set[np.dtype[Any]] = set()


def _tell(message: str) -> None:
    print(f"tensorfit: {message}", file=sys.stderr)


def _compiled(dtype: np.dtype[Any], may_compile: bool) -> Kernels:
    from ._numba import compile_kernels

    def announce() -> None:
        if not may_compile:
            raise _NoTimeToCompileError
        _tell(
            f"compiling the {dtype} kernels with Numba. This takes about a minute, and later runs "
            "load them from a cache."
        )

    functions = [
        function
        for module in _MODULES
        for function in vars(module).values()
        if inspect.isfunction(function) and function.__module__ == module.__name__
    ]
    called = [function for function in functions if function.__name__ in vars(Kernels)]
    return Kernels(dtype, compile_kernels(called, functions, dtype, announce))


def _load(dtype: np.dtype[Any], may_compile: bool) -> None:
    """Fill `_loaded`, unless that takes compiling and there is no time for it."""
    try:
        _loaded[dtype] = _compiled(dtype, may_compile) if find_spec("numba") else Kernels(dtype)
    except _NoTimeToCompileError:
        _uncached.add(dtype)
        _tell(
            f"max_time leaves no time to compile the {dtype} kernels, so this solve runs on NumPy. "
            "One solve without max_time compiles them for all later ones."
        )
    except (ImportError, OSError, RuntimeError) as error:
        # Numba may not fit this NumPy, or may find no folder for its cache.
        warnings.warn(
            f"Numba could not be used ({error}), so tensorfit runs on NumPy alone. If no folder "
            "is writable, set NUMBA_CACHE_DIR; TENSORFIT_NUMBA=0 silences this.",
            stacklevel=2,
        )
        _loaded[dtype] = Kernels(dtype)


def load_kernels(dtype: Any, seconds: float = math.inf) -> Kernels:
    """The kernels for float64 or complex128, for a solve that has this many `seconds` left.

    They are compiled ones if Numba is there, is not turned off, and can be ready in time.
    """
    dtype = np.dtype(dtype)
    if os.environ.get("TENSORFIT_NUMBA") == "0":
        return Kernels(dtype)
    may_compile = seconds >= _COMPILING_SECONDS
    may_load = may_compile or (seconds >= _LOADING_SECONDS and dtype not in _uncached)
    if may_load and dtype not in _loaded:
        with _lock:
            if dtype not in _loaded:
                _load(dtype, may_compile)
    return _loaded.get(dtype) or Kernels(dtype)
