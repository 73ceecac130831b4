"""The preconditioners for the local systems of a slab, whose last mode is time."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..formats._cores import times
from ..local._inverses import BlockJacobi, Inverse, LocalInverse, Work
from ..local._jacobi import general_basis, partial_traces
from ..local._operator import LocalOperator
from ..local._site import Site
from ..local._work import CALL_WORK


class TimeInverse:
    """The inverse of B averaged over all indices but that of the bond towards the mode of time.

    It removes the derivative, which is far from normal, for the work of one small product.
    """

    hermitian = False
    prior_rate = 3.0

    def work(self, operator: LocalOperator) -> Work:
        """To build, a partial trace. To apply, one product."""
        return Work(6 * CALL_WORK, CALL_WORK)

    def build(self, site: Site, core: Array, shift: float | None = None) -> Inverse:
        """The map on cores (n, r, r'). Slabs have no shift."""
        operator = site.operator
        left, right = operator.left, operator.right
        if site.mirrored:
            trace = partial_traces(left, operator.core.mirrored, right, core[:, 0].copy())[1]
            inverse = np.linalg.inv(trace) * core[:, 0].size
            return Inverse(lambda core: inverse @ core)
        trace = partial_traces(right, operator.core, left, core[:, :, 0].copy())[1]
        inverse = np.linalg.inv(trace.T) * core[:, :, 0].size
        return Inverse(lambda core: times(core, inverse))


def slab_inverses() -> list[LocalInverse]:
    """The preconditioners for a slab. Only general eigenvectors diagonalize the derivative."""
    return [TimeInverse(), BlockJacobi(general_basis, prior_rate=1.0)]
