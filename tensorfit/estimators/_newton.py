"""The approximate Newton solvers."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from .. import _checks
from ..descent._descent import descend
from ..descent._newton import TrainNewton, TuckerNewton
from ..formats._tensor import Tensor
from ..linear._monitor import Monitor
from ..linear._problem import Problem
from ..linear._run import Method
from ..manifolds._geometry import TRAIN, TUCKER
from ..sweeps._driver import AIM
from ._base import Solver, documented


@documented
@dataclass(eq=False, repr=False)
class TTNewtonSolver(Solver):
    """The approximate Riemannian Newton method in the TT format, for positive definite systems.

    Each iteration solves P A P ξ = P (F − A X) on the tangent space by PCG, with a block-Jacobi
    preconditioner for the Kronecker sum L nearest to A, and retracts by the TT-SVD. While the ranks
    are free and L is close to A, the preconditioned gradient serves as ξ, for as long as each such
    step halves the gradient.

    Parameters
    ----------
    {parameters}
    preconditioner : {"overlapping", "block_diagonal"}, default="overlapping"
        The blocks: all changes of one core, or only the gauged ones, by saddle point solves.
    direction : {"newton", "steepest_descent"}, default="newton"
        Solve the Newton equation, or only apply the preconditioner to the gradient.
    forcing : {"superlinear", "quadratic"}, default="superlinear"
        PCG stops at the relative residual min(½, √g), or min(½, g), with g = ‖grad f‖ / ‖F‖.
    model : {"operator", "laplace"}, default="operator"
        The matrix of the Newton equation: A, or L as in the paper.
    correct_overlap : bool, default=True
        Count once the directions that neighbouring blocks of the overlapping preconditioner share.
        False gives the paper's preconditioner, which needs more PCG steps.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from tensorfit import TTNewtonSolver, problems
    >>> operator = problems.anisotropic_diffusion(d=8, n=20)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> TTNewtonSolver(tol=1e-3).fit(operator, rhs).converged_
    True
    """

    _: KW_ONLY
    preconditioner: str = "overlapping"
    direction: str = "newton"
    forcing: str = "superlinear"
    model: str = "operator"
    correct_overlap: bool = True

    def _method(self) -> Method:
        _checks.option(self.preconditioner, "preconditioner", ("overlapping", "block_diagonal"))
        _checks.option(self.direction, "direction", ("newton", "steepest_descent"))
        _checks.option(self.forcing, "forcing", ("superlinear", "quadratic"))
        _checks.option(self.model, "model", ("operator", "laplace"))
        corrected = _checks.flag(self.correct_overlap, "correct_overlap")

        def iterate(problem: Problem, monitor: Monitor, start: Tensor, _: bool) -> None:
            rule = TrainNewton(
                problem, self.model, self.forcing, self.preconditioner, self.direction, corrected
            )
            descend(problem, monitor, start, rule)

        return Method(iterate, TRAIN, needs_definite=True, trim_below=AIM)


@documented
@dataclass(eq=False, repr=False)
class TuckerNewtonSolver(Solver):
    """The approximate Riemannian Newton method in the Tucker format, for positive definite systems.

    Each iteration solves P A P ξ = P (F − A X) on the tangent space by PCG, and retracts by the
    HOSVD. The preconditioner is the inverse of P L P, in closed form, for the Kronecker sum L
    nearest to A. The core has r^d entries, so this is for low orders.

    Parameters
    ----------
    {parameters}
    model : {"operator", "laplace"}, default="operator"
        The matrix of the Newton equation: A, or L as in the paper. With L an iteration is
        cheaper, but the convergence is only as fast as L is close to A.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from tensorfit import TuckerNewtonSolver, problems
    >>> operator = problems.anisotropic_diffusion(d=3, n=30)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> TuckerNewtonSolver(tol=1e-3).fit(operator, rhs).converged_
    True
    """

    _: KW_ONLY
    model: str = "operator"

    def _method(self) -> Method:
        _checks.option(self.model, "model", ("operator", "laplace"))

        def iterate(problem: Problem, monitor: Monitor, start: Tensor, _: bool) -> None:
            descend(problem, monitor, start, TuckerNewton(problem, self.model))

        return Method(iterate, TUCKER, needs_definite=True, trim_below=AIM)
