"""An operator restricted to one core of a train."""

from __future__ import annotations

from .._checks import Array
from ._operator_core import OperatorCore


class LocalOperator:
    """B = Σ_ab W_ab ⊗ L_a ⊗ R_b on cores (n, r, r'), for the environments L and R around a core W.

    With orthonormal frames on both sides, B is the Galerkin projection of the operator.
    """

    def __init__(self, left: Array, core: OperatorCore, right: Array) -> None:
        self.kernels = core.kernels
        self.arnoldi_step = core.kernels.arnoldi_step
        self.left = left
        self.core = core
        self.right = right
        self.shape = core.size, left.shape[2], right.shape[2]
        self.unknowns = core.size * left.shape[2] * right.shape[2]
        # The environments without their samples, laid out for a product.
        self.frames = self._left, self._right = self.kernels.on_frames(left, right)

    def __call__(self, core: Array) -> Array:
        return self.kernels.apply_local(self._left, self.core.leftward, self._right, core)

    def residual(self, core: Array, rhs: Array) -> tuple[Array, float, float]:
        """rhs − B core, its norm, and the norm of `rhs`."""
        return self.kernels.local_residual(self._left, self.core.leftward, self._right, core, rhs)

    def to_dense(self) -> Array:
        """The matrix of B, for cores flattened in C order."""
        return self.kernels.local_matrix(self._left, self.core.dense, self._right)

    def transposed_blocks(self) -> Array:
        """For each position in the pattern of the mode, the transposed block of B of order r r'."""
        _, rank, columns = self.shape
        values = self.core.pattern[1]
        left = self.left[:, :rank].transpose(2, 1, 0).reshape(rank * rank, -1)
        half = values.reshape(-1, len(self.right)).dot(self._right.reshape(len(self.right), -1))
        blocks = left @ half.reshape(len(values), len(self.left), -1)
        paired = blocks.reshape(-1, rank, rank, columns, columns).swapaxes(2, 3)
        return paired.reshape(len(values), rank * columns, rank * columns)

    @property
    def operations(self) -> int:
        """The floating point operations of one product."""
        _, rank, columns = self.shape
        outer = self.unknowns * (len(self.left) * rank + len(self.right) * columns)
        return 2 * (outer + self.core.nonzeros * rank * columns)
