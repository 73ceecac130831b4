"""Block Gaussian elimination along a banded mode, for systems whose band LU is too large to hold.

With w indices of a mode of half width w taken together, B is block tridiagonal, with blocks of the
order w r r'. Only the inverses of its Schur complements are kept: a tenth of what LAPACK's band
takes. No rows are exchanged between blocks, so this serves as a preconditioner, and mostly needs
one step.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._checks import Array
from .._clock import checkpoint
from ._operator import LocalOperator


def _inverse(matrix: Array) -> Array:
    """M⁻¹, in half the time that NumPy takes."""
    getrf, getri = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (matrix,))
    factors, rows, is_singular = getrf(matrix.T, overwrite_a=True)
    if is_singular:
        raise np.linalg.LinAlgError
    return getri(factors, rows, lwork=32 * len(matrix), overwrite_lu=True)[0].T


class BlockFactors:
    """B⁻¹ on cores."""

    def __init__(self, operator: LocalOperator) -> None:
        size, rank, columns = operator.shape
        self._layout = rows, others, width, _ = operator.core.layout
        self._width = width = max(width, 1)
        count, block = -(-size // width), rank * columns
        # B = Σ_c w_c ⊗ E_c, over the pairs c of channels that the core joins.
        values = operator.core.pattern[1]
        lefts, rights = np.nonzero(values.any(axis=0))
        pairs = zip(operator.left[lefts, :rank], operator.right[rights, :columns])
        self._couplings = np.array([np.kron(*pair) for pair in pairs]).reshape(-1, block, block)
        # The w_c left of, on and right of the diagonal, in each row of blocks.
        self._weights = np.zeros((count, 3, width, width, len(lefts)), values.dtype)
        place = rows // width, others // width - rows // width + 1, rows % width, others % width
        self._weights[place] = values[:, lefts, rights]

        self._inverses = np.empty((count, width * block, width * block), values.dtype)
        for k in range(count):
            checkpoint()
            schur = self._block(k, 1)
            if k:
                schur -= self._block(k, 0) @ (self._inverses[k - 1] @ self._block(k - 1, 2))
            # Indices beyond the end of the mode get the identity.
            beyond = np.arange((size - k * width) * block, width * block)
            schur[beyond, beyond] = 1
            self._inverses[k] = _inverse(schur)

    def _block(self, row: int, side: int) -> Array:
        couplings, width = self._couplings, self._width
        parts = (
            self._weights[row, side]
            .reshape(width**2, -1)
            .dot(couplings.reshape(len(couplings), -1))
        )
        parts = parts.reshape(width, width, *couplings.shape[1:])
        return parts.swapaxes(1, 2).reshape(self._inverses.shape[1:])

    def _times_block(self, row: int, side: int, vector: Array) -> Array:
        block, width = self._couplings.shape[1], self._width
        images = vector.reshape(width, block).dot(self._couplings.reshape(-1, block).T)
        return self._weights[row, side].reshape(width, -1).dot(images.reshape(-1, block)).ravel()

    def _solve(self, core: Array) -> Array:
        inverses = self._inverses
        x = np.zeros(inverses.shape[:2], core.dtype)
        x.ravel()[: core.size] = core.ravel()
        for k, inverse in enumerate(inverses):
            x[k] = inverse.dot(x[k] - self._times_block(k, 0, x[k - 1]) if k else x[k])
        for k in reversed(range(len(x) - 1)):
            x[k] -= inverses[k].dot(self._times_block(k, 2, x[k + 1]))
        return x.ravel()[: core.size].reshape(core.shape)

    def __call__(self, core: Array) -> Array:
        return self._layout.in_order(self._solve)(core)
