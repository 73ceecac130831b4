"""The refusal of operators that the Riemannian methods cannot minimize."""

from __future__ import annotations


class NotDefiniteError(ValueError):
    """The operator is not symmetric positive definite, as the Riemannian methods need."""


def refuse_indefinite() -> NotDefiniteError:
    """The error for a direction of negative curvature."""
    return NotDefiniteError(
        "operator is indefinite: a tensor Z with <Z, A Z> < 0 was found. The Newton and Richardson "
        "solvers need a positive definite operator; check its sign, or use ALSSolver or solve."
    )
