"""The choice between the kernels as they stand and their compiled form.

Loading the compiled kernels takes a second or two, and compiling them a minute. Either is done only
once the process has spent that long in plain sweeps, so that no script loses more than it has
already used. A running fit changes over between two passes.
"""

from __future__ import annotations

import math
import os
import threading
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse

from .._clock import seconds_left
from .._parallel import thread_count
from . import _bands, _contractions, _krylov, _ranks
from ._cache import cache_folder
from ._primitives import Blocks
from ._shared import SharedProducts

_NO_INDICES = np.zeros(0, np.int64)
# The compiled sparse product wins up to this share of nonzeros.
_SPARSE_SHARE = 0.12
# The kernels that threads can share: as `SharedProducts`, or through the plain primitives.
_PRODUCTS = "apply_local", "local_residual", "lift", "advance"
_PLAIN = (
    *("times_each", "flip", "local_tensor", "cut_product", "normal_directions", "new_columns"),
    *("test_vectors", "pass_on", "change_bases", "arnoldi_step", "extend_basis"),
)
# About the seconds that it takes to import Numba and load its cache, and to compile.
_LOADING_SECONDS = 1.5
_COMPILING_SECONDS = 60.0
# A fit with a time limit does either only if it has this many times as long left.
_TIME_MARGIN = 3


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
    split_blocks = staticmethod(_ranks.split_blocks)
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
    arnoldi_step = staticmethod(_krylov.arnoldi_step)
    extend_basis = staticmethod(_krylov.extend_basis)
    exponential = staticmethod(_krylov.exponential)

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.compiled = False
        # The kernels for small cores, while those for large ones stand in for them.
        self._set_aside: dict[str, Callable[..., Any]] = {}

    def switch_if_due(self, plain_seconds: float = 0.0) -> None:
        """Count the time of a plain pass, and take up the compiled kernels if they are due."""
        if not self.compiled and os.environ.get("TENSORFIT_NUMBA") != "0":
            functions = _libraries[self.dtype].when_due(plain_seconds)
            self.prepare_for(0)
            self.__dict__.update(functions, compiled=bool(functions))

    def prepare_for(self, operations: float) -> None:
        """Take kernels that share their work among threads, if products are large enough for that.

        Most of them are the plain ones. Compiling saves the interpreter's time, which no longer
        counts at such sizes.
        """
        if thread_count(operations) == 1:
            self.__dict__.update(self._set_aside)
            self._set_aside = {}
        elif not self._set_aside:
            products = SharedProducts(self.apply_local, self.lift)
            self._set_aside = {name: getattr(self, name) for name in (*_PRODUCTS, *_PLAIN)}
            self.__dict__.update({name: getattr(products, name) for name in _PRODUCTS})
            self.__dict__.update({name: getattr(Kernels, name) for name in _PLAIN})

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
            if np.count_nonzero(dense) > _SPARSE_SHARE * dense.size:
                return dense, _NO_INDICES, _NO_INDICES
            places = np.flatnonzero(dense)
            starts = np.searchsorted(places, np.arange(0, dense.size + 1, dense.shape[1]))
            return dense.ravel()[None, places], places % dense.shape[1], starts
        if not self.compiled:
            return matrix
        rows = scipy.sparse.csr_array(matrix)
        indices = rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
        return self.array(rows.data)[None], *indices


class _Library:
    """The compiled kernels of one dtype, for the whole process."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self.functions: dict[str, Callable[..., Any]] = {}
        self._plain_seconds = 0.0
        self._has_tried_loading = False
        self._is_unusable = False

    def when_due(self, plain_seconds: float) -> dict[str, Callable[..., Any]]:
        """The kernels, if they are ready, or worth their time by now and there is that time."""
        self._plain_seconds += plain_seconds
        is_eager = os.environ.get("TENSORFIT_NUMBA") == "1"
        seconds = min(math.inf if is_eager else self._plain_seconds, seconds_left() / _TIME_MARGIN)
        is_due = seconds >= (_COMPILING_SECONDS if self._has_tried_loading else _LOADING_SECONDS)
        # Only a fit that has asked for them, and has no time limit, waits for another thread.
        if is_due and not self.functions and _lock.acquire(blocking=seconds == math.inf):
            try:
                self.fetch(may_compile=seconds >= _COMPILING_SECONDS)
            finally:
                _lock.release()
        return self.functions

    def fetch(self, may_compile: bool) -> None:
        """Load the kernels from the cache; if that fails and `may_compile`, compile them."""
        self._has_tried_loading = True
        if self.functions or self._is_unusable or not find_spec("numba"):
            return
        try:
            folder = cache_folder(self.dtype)
            # Without a cache there is nothing to load, and importing Numba would be time lost.
            if may_compile or folder.exists():
                from ._numba import compile_into, load_from

                kernels = [
                    k.__func__ for k in vars(Kernels).values() if isinstance(k, staticmethod)
                ]
                self.functions = load_from(folder, kernels, self.dtype)
                if may_compile and not self.functions:
                    self.functions = compile_into(folder, kernels, self.dtype)
        except Exception as error:
            # Numba may not fit this NumPy, or no folder may be writable. NumPy alone does as well.
            self._is_unusable = True
            warnings.warn(
                f"Numba could not be used ({error}), so tensorfit runs on NumPy alone. If no "
                "folder is writable, set NUMBA_CACHE_DIR; TENSORFIT_NUMBA=0 silences this.",
                stacklevel=2,
            )


_lock = threading.Lock()
_libraries = {dtype: _Library(dtype) for dtype in map(np.dtype, (float, complex))}


def load_kernels(dtype: Any) -> Kernels:
    """The kernels of one fit, for float64 or complex128."""
    kernels = Kernels(dtype)
    kernels.switch_if_due()
    return kernels


def compile_kernels() -> bool:
    """Make Numba's kernels ready now, for real and complex numbers, from its cache if it has them.

    Compiling takes about two minutes, once for each installation. Without this call, a process
    loads or compiles the kernels only after it has spent about as long on plain NumPy.

    Returns
    -------
    bool
        Whether fits now run on compiled kernels. They do not if the extra ``fast`` is missing, or
        if ``TENSORFIT_NUMBA=0`` or ``NUMBA_DISABLE_JIT=1`` is set.
    """
    if os.environ.get("TENSORFIT_NUMBA") == "0":
        return False
    with _lock:
        for library in _libraries.values():
            library.fetch(may_compile=True)
    return all(library.functions for library in _libraries.values())
