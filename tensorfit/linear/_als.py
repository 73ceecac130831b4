"""The alternating linear scheme (ALS) as a method of the run."""

from __future__ import annotations

from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..operators._dense_tables import parts
from ._galerkin import Equations, Galerkin
from ._monitor import Monitor
from ._problem import Problem
from ._projected import Projected
from ._remedies import Race


def _equations(problem: Problem) -> Equations:
    cores, analysis = problem.system.forward, problem.analysis
    preconditioner = None
    if analysis.near_sum:
        # The nearest sum to a Hermitian operator is Hermitian. The user's need not be.
        given = analysis.approximation
        preconditioner = Projected(analysis.preconditioner, given is None or given.scaled.hermitian)
    return Equations(parts(cores.tables), cores.rhs, problem.hermitian, preconditioner)


def alternate(problem: Problem, monitor: Monitor, start: Tensor, promising: bool) -> None:
    """Sweep until the monitor is satisfied. A `promising` start is checked before any sweep."""
    train, exponent = start.to_tt()._canonical()
    train = train.scaled(2.0**exponent)
    first = TensorTrain._from_canonical(train)
    guess = problem.tol / 2 if promising else 1.0
    monitor.observe(lambda: first, rank=max(first.ranks), check=promising, guess=guess)
    if monitor.done:
        return
    Race(Galerkin(problem, monitor, _equations(problem), train), train).run()
