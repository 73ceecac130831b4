"""What one core sees of the rest of the train."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ._operator import LocalOperator
from ._operator_core import OperatorCore


class Basis(NamedTuple):
    """`forth` E_a `back` ≈ diag(`diagonals`[a]), for each channel a of an environment E."""

    forth: Array
    back: Array
    diagonals: Array


@dataclass(eq=False)
class Bond:
    """One side of a bond: the environments of each operator (R, m, r) and each tensor (m, ρ).

    The first `rank` of the m test vectors are the frame, and the others are samples. `frame` is the
    core that led here from the bond `before`.
    """

    operators: list[Array]
    tensors: list[Array]
    rank: int = 1
    tests: int = 1
    frame: Array | None = None
    before: Bond | None = None
    # ‖A E‖ / ‖E‖ for the last singular direction E that the truncation here kept.
    gain: float = 0.0
    # In a flow: the weight that the best direction for which there was no room would have gained.
    waiting: float = 0.0
    # The basis that each local inverse has found here. It serves again on the way back.
    bases: dict[object, Basis] = field(default_factory=dict)
    # The environment of a preconditioner for the whole operator, once that has needed it.
    preconditioner: Any = None
    # The coordinates in the frame of a conserved total, if the sweep holds one.
    total: Array | None = None
    # The label of each vector of the frame, if the sweep keeps to a sector.
    labels: Any = None


@dataclass(eq=False)
class Site:
    """What surrounds the centre in mode `mode`.

    `operators` holds that mode's core of each operator: A, and in an eigenproblem M. `loads` holds
    each tensor's core on the left test vectors, of shape (n, m, ρ').
    """

    mode: int
    mirrored: bool
    left: Bond
    right: Bond
    operators: Sequence[OperatorCore]
    loads: list[Array]
    # In a sector: the labels of the rows (n r) of a core, and those that its r' columns complete.
    labels: tuple[Array, Array] | None = None

    def _local(self, index: int) -> LocalOperator:
        left, right = self.left.operators[index], self.right.operators[index]
        return LocalOperator(left, self.operators[index], right)

    @property
    def local_operators(self) -> list[LocalOperator]:
        """Each operator between the two frames."""
        return list(map(self._local, range(len(self.operators))))

    @cached_property
    def operator(self) -> LocalOperator:
        """B, which is A between the two frames."""
        return self._local(0)

    @cached_property
    def mass(self) -> LocalOperator:
        """C, which is M between the two frames."""
        return self._local(1)

    def shifted(self, shift: float) -> LocalOperator:
        """B − shift · C."""
        left, mass = self.left.operators
        core = self.operators[0].beside(self.operators[1])
        right = np.concatenate(self.right.operators)
        return LocalOperator(np.concatenate([left, -shift * mass]), core, right)

    def tensors(self) -> list[Array]:
        """Each tensor between the two frames."""
        between, ranks = self.operator.kernels.local_tensor, (self.left.rank, self.right.rank)
        return [between(*pair, *ranks) for pair in zip(self.loads, self.right.tensors)]

    def rhs(self) -> Array:
        """Their sum."""
        first, *rest = self.tensors()
        return sum(rest, first)
