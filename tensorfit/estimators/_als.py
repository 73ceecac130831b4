"""The alternating linear scheme."""

from __future__ import annotations

from ..descent._growth import pad
from ..formats._tensor import Tensor
from ..linear._als import alternate
from ..linear._monitor import Monitor
from ..linear._problem import Problem
from ..linear._run import Method
from ..manifolds._geometry import TRAIN
from ._base import Solver, documented


@documented
class ALSSolver(Solver):
    """The alternating linear scheme in the TT format, for symmetric and non-symmetric systems.

    An iteration is one pass over the cores. The Galerkin system of a core is factorized if that is
    cheap. Otherwise CG or GMRES solves it, with the preconditioner that has cost least. With
    ``rank="auto"`` each core is also truncated and enriched with directions of the residual, as in
    the AMEn method of Dolgov and Savostyanov.

    If the sweeps gain too little for their work, a small system with free ranks is factorized
    whole. For a large one that is not definite and has an operator of rank at most 32, sweeps on
    the normal equations compete with them.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from tensorfit import ALSSolver, problems
    >>> operator = problems.anisotropic_diffusion(d=20, n=30)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> ALSSolver(tol=1e-4).fit(operator, rhs).converged_
    True
    """

    def _method(self) -> Method:
        def iterate(problem: Problem, monitor: Monitor, start: Tensor, promising: bool) -> None:
            if not problem.adaptive:
                # Sweeps at fixed ranks keep those of their start.
                start = pad(problem, TRAIN.from_tensor(start)).tensor
            alternate(problem, monitor, start, promising)

        # The sweeps truncate by themselves, so only a result far below tol is worth trimming.
        return Method(iterate, TRAIN, needs_definite=False, trim_below=0.1)
