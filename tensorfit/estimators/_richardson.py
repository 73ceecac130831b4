"""The preconditioned Richardson solver."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from .. import _checks
from ..descent._descent import descend
from ..descent._richardson import richardson_rule
from ..formats._tensor import Tensor
from ..linear._monitor import Monitor
from ..linear._problem import Problem
from ..linear._run import Method
from ..manifolds._geometry import TRAIN, TUCKER
from ._base import Solver, documented


@documented
@dataclass(eq=False, repr=False)
class RiemannianRichardson(Solver):
    """The preconditioned Richardson iteration in either format, for positive definite systems.

    The step is along L⁻¹ (F − A X), with an exponential sum for the inverse of the Kronecker sum L
    nearest to A.

    Parameters
    ----------
    {parameters}
    format : {"tt", "tucker"}, default="tt"
        The format of the solution.
    variant : {"riemannian", "truncated"}, default="riemannian"
        Project each term of the step onto the tangent space; or round the residual, take the
        whole step, and truncate.
    preconditioner : {"exponential_sum", None}, default="exponential_sum"
        None gives plain gradient descent.
    n_terms : int, default=10
        The length of the exponential sum, which is fitted to the spectrum of L.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from tensorfit import RiemannianRichardson, problems
    >>> operator = problems.newton_potential(d=3, n=20)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> RiemannianRichardson(tol=1e-3, format="tucker").fit(operator, rhs).converged_
    True
    """

    _: KW_ONLY
    format: str = "tt"
    variant: str = "riemannian"
    preconditioner: str | None = "exponential_sum"
    n_terms: int = 10

    def _method(self) -> Method:
        _checks.option(self.format, "format", ("tt", "tucker"))
        _checks.option(self.variant, "variant", ("riemannian", "truncated"))
        _checks.option(self.preconditioner, "preconditioner", ("exponential_sum", None))
        n_terms = _checks.integer(self.n_terms, "n_terms")
        options = self.variant == "truncated", n_terms if self.preconditioner else None

        def iterate(problem: Problem, monitor: Monitor, start: Tensor, _: bool) -> None:
            descend(problem, monitor, start, richardson_rule(problem, *options))

        return Method(iterate, TRAIN if self.format == "tt" else TUCKER, needs_definite=True)
