"""What the sweep, the start, the enrichment and the Riemannian solvers ask of a preconditioner.

A preconditioner stands for an operator L ≈ A that is easy to invert. Its *environment* at a bond is
the part of L on one side of the bond, in the orthonormal frame of the train there. Callers only
carry environments from core to core, and never look inside them.

A sweep in the other direction makes the same calls on the mirrored train: `mode` is always the
index of a mode in L, and "left" is the side that the first rank index of a core points to.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from .._checks import Array
from .._linalg import LinearMap
from ..formats._cores import Cores
from ..formats._train import TensorTrain


class Target(NamedTuple):
    """What is wanted of L⁻¹ F for ‖F‖ = 1: a residual of about `accuracy`, within `ranks`.

    `gain` is ‖L E‖ / ‖E‖ for a rounding error E. With zero, `accuracy` refers to the error in X.
    """

    accuracy: float
    ranks: Sequence[int]
    gain: float = 0.0


class Preconditioner(Protocol):
    """The inverse of L, on one core and on a whole train."""

    def boundary(self) -> Any:
        """The environment without modes."""

    def extend(self, environment: Any, mode: int, frame: Array) -> Any:
        """The environment one mode further, for the left-orthogonal core `frame` (n, r, r')."""

    def local_inverse(self, left: Any, mode: int, right: Any) -> LinearMap:
        """The inverse of L on the cores (n, r, r') between two environments."""

    def smooth(self, left: Any, mode: int, right: Any, directions: Array) -> Array:
        """About L⁻¹ times `directions` (n, r, k) whose right parts are not yet known."""

    def solve(self, rhs: TensorTrain, target: Target) -> TensorTrain | None:
        """About L⁻¹ F; None if that has no cheap form."""


def environments(preconditioner: Preconditioner, frames: Cores, mirrored: bool) -> list[Any]:
    """The environment left of each core of a left-orthogonal train."""
    modes = range(len(frames))
    result = [preconditioner.boundary()]
    for mode, frame in zip(reversed(modes) if mirrored else modes, frames[:-1]):
        result.append(preconditioner.extend(result[-1], mode, frame))
    return result
