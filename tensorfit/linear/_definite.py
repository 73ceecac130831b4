"""The refusal of operators that the Riemannian methods cannot minimize."""

from __future__ import annotations

from ._problem import Problem


class NotDefiniteError(ValueError):
    """The operator is not symmetric positive definite, as the Riemannian methods need."""


def refuse_indefinite() -> NotDefiniteError:
    """The error for a direction of negative curvature."""
    return NotDefiniteError(
        "operator is indefinite: a tensor Z with <Z, A Z> < 0 was found. The Newton and Richardson "
        "solvers need a positive definite operator; check its sign, or use ALSSolver or solve."
    )


def require_definite(problem: Problem) -> None:
    """Refuse an operator that is not Hermitian, or whose analysis shows negative curvature."""
    if not problem.hermitian:
        raise NotDefiniteError(
            "operator is not symmetric (Hermitian, if complex). The Newton and Richardson solvers "
            "need a symmetric positive definite operator; use ALSSolver or solve."
        )
    given = problem.analysis.approximation
    if given is not None and given.product is not None:
        raise NotDefiniteError(
            "approximation is a KroneckerProduct with a factor that is not symmetric positive "
            "definite, which the Newton and Richardson solvers cannot precondition with. Give the "
            "symmetric parts of its factors, leave it out, or use ALSSolver or solve."
        )
    if problem.analysis.sign < 0 or problem.analysis.indefinite:
        raise refuse_indefinite()
