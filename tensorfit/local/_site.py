"""What one core sees of the rest of the train."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._checks import Array
from ._operator_core import OperatorCore


@dataclass(eq=False)
class Bond:
    """One side of a bond: the environments of each operator (R, m, r) and each tensor (m, ρ).

    The first `rank` of the m test vectors are the frame, and the others are samples. `frame` is the
    core that led here from the bond `before`. `notes` is for what preconditioners derive.
    """

    operators: list[Array]
    tensors: list[Array]
    rank: int = 1
    tests: int = 1
    frame: Array | None = None
    before: Bond | None = None
    # ‖A E‖ / ‖E‖ for the last singular direction E that the truncation here kept.
    gain: float = 0.0
    notes: dict[Any, Any] = field(default_factory=dict)


class Site(NamedTuple):
    """What surrounds the centre in mode `mode`.

    `operators` holds that mode's core of each operator, and `loads` each tensor's core on the left
    test vectors, of shape (n, m, ρ').
    """

    mode: int
    mirrored: bool
    left: Bond
    right: Bond
    operators: Sequence[OperatorCore]
    loads: list[Array]
