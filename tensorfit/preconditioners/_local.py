"""The names under which the present sweep knows the Kronecker-sum preconditioner."""

from __future__ import annotations

from .._linalg import LinearMap
from ._pencil import Pencil
from ._separable import SeparableInverse, SumEnvironment
from ._spectrum import Spectrum

Side = SumEnvironment
Side.advanced = Side.extended  # type: ignore[attr-defined]


def boundary_side(separable: SeparableInverse) -> Side:
    """The side without modes."""
    return separable.boundary()


def _side(spectrum: Spectrum) -> Side:
    side = Side(spectrum.values)
    vars(side)["spectrum"] = spectrum
    return side


def local_inverse(left: Spectrum, pencil: Pencil, right: Spectrum, floor: complex) -> LinearMap:
    """The inverse of L on cores of shape (n, r, r')."""
    return SeparableInverse([pencil], floor).local_inverse(_side(left), 0, _side(right))
