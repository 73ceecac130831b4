"""A preconditioner for the whole operator, as one for the local operators."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._checks import Array
from ..local._inverses import Inverse, Work
from ..local._operator import LocalOperator
from ..local._site import Bond, Site
from ..local._work import PRODUCT_RATE
from ..preconditioners._protocol import Preconditioner


class Projected:
    """A preconditioner for the whole operator, such as a Kronecker sum, between the two frames."""

    prior_rate = 0.7

    def __init__(self, preconditioner: Preconditioner, hermitian: bool) -> None:
        self.preconditioner = preconditioner
        self.hermitian = hermitian

    def work(self, operator: LocalOperator) -> Work:
        """To build, an environment and an eigenproblem. To apply, six changes of basis."""
        size, rank, columns = operator.shape
        changes = 4 * operator.unknowns * (rank + columns + min(size, 150)) / PRODUCT_RATE
        return Work(60 + 0.1 * rank**2 + changes / 2, 20 + changes)

    def _environment(self, bond: Bond, mode: int, step: int) -> Any:
        """The environment at a bond that was reached over `mode`, in steps of `step`."""
        missing = []
        while bond.preconditioner is None and bond.before is not None:
            missing.append(bond)
            bond = bond.before
        environment = self.preconditioner.boundary() if bond.before is None else bond.preconditioner
        for distance, bond in reversed(list(enumerate(missing))):
            assert bond.frame is not None
            own = mode - step * distance
            environment = self.preconditioner.extend(environment, own, bond.frame)
            bond.preconditioner = environment
        return environment

    def build(self, site: Site, core: Array, shift: float | None = None) -> Inverse:
        """Its local inverse. Linear systems have no shift."""
        step = -1 if site.mirrored else 1
        left = self._environment(site.left, site.mode - step, step)
        right = self._environment(site.right, site.mode + step, -step)
        inverse = self.preconditioner.local_inverse(left, site.mode, right)
        smooth = partial(self.preconditioner.smooth, left, site.mode, right)
        array = site.operator.kernels.array
        return Inverse(lambda core: array(inverse(core)), lambda core: array(smooth(core)))
