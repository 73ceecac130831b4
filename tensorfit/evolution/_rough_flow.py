"""A tensor Z that follows M Z' + A Z = 0 at a low accuracy, to show how much it grows."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, norm, row_norms
from ..formats import _cores
from ..formats._cores import Cores
from ._coefficients import Coefficients
from ._equation import Equation
from ._integrator import Integrator
from ._radau import radau
from ._reduced import Reduced, Step
from ._slab import Demand, Slabs
from ._states import States

# The accuracy of Z, and the nodes of its steps. A direction that grows is lost in the local solves
# unless its share of Z is above that accuracy.
TOL, _NODES = 3e-3, 4
# A step damps what changes far faster than itself, even if that grows. So the first one is this
# many times the shortest time scale of A, and each is at most so many times the longest before it.
_REACH = 20
# A step fails if the exact flow on its frame leaves Z this many times larger than the step does.
_MISSED_GROWTH = 2
# The rank that Z may always have, and the pairs of passes that a step may take.
LEAST_RANK, _ROUNDS = 8, 2


def combined(terms: Sequence[tuple[float, Cores]]) -> tuple[float, list[Array]]:
    """Σ exp(log) · train as the logarithm of its norm, and left-orthogonal cores of norm one."""
    top = max(log for log, _ in terms)
    whole = _cores.add([[math.exp(log - top) * first, *rest] for log, (first, *rest) in terms])
    train = _cores.truncate(_cores.mirror(whole), mirrored=True)
    train = _cores.truncate_back(train, [TOL * train.norm / len(whole)] * len(train.values))
    return top + math.log(train.norm), train.scaled(1 / train.norm).cores


def unforced(equation: Equation) -> Equation:
    """The equation without its sources."""
    result = copy.copy(equation)
    result.sources, result.loads = [], Coefficients([], [], 1.0, "rhs")
    return result


class RoughFlow:
    """Z under an `equation` without sources, beside a finished integration.

    `total` holds the weights of a total that the equation conserves, if there is one. Z has this
    `rank` at most.
    """

    def __init__(
        self, integrator: Integrator, equation: Equation, total: list[Array] | None, rank: int
    ) -> None:
        problem = integrator.problem
        limits, expired = problem.merged.limits, problem.budget.expired
        self.equation = equation
        self.slabs = Slabs(equation, radau(_NODES), limits, problem.rng, expired)
        self.slabs.limits = [min(limit, rank) for limit in self.slabs.limits]
        self.slabs.most_rounds = _ROUNDS
        self.longest = _REACH / equation.stiffness(equation.rates.survey)
        # Z is their sum. Each is a logarithm, and a train of about norm one.
        self.terms: list[tuple[float, Cores]] = []
        self._total = total

    def _try(self, step: Step, floor: float) -> Array | None:
        """log ‖Z‖ at the outputs of a step; None if the step is too long to show growth.

        Only growth need be resolved: noise holds oscillations that no affordable step follows. And
        below exp(`floor`), which goes on with the step's shift, Z need not be accurate.
        """
        log, cores = combined(self.terms)
        least = math.exp(min(floor - log, 0.0))
        values: Array

        def judge(reduced: Reduced) -> Demand | None:
            nonlocal values
            collocated, values = reduced.free_flow(step)
            size = norm(values[-1])
            if not size <= min(_MISSED_GROWTH * max(norm(collocated), 1), _REACH):
                return None
            return Demand(TOL, max(min(size, 1), least))

        slabs = self.slabs
        state = States(cores, np.ones((1, 1), self.equation.dtype), np.zeros(1, int))
        slabs.solve(step, state, TOL, self._total, judge)
        if slabs.is_too_long:
            return None
        sizes = row_norms(values) + 1e-300
        logs = log + np.log(sizes) - step.shift.real * step.length * np.append(step.outputs, 1.0)
        end = States(slabs.frame, values[-1:] / sizes[-1], state.exponents)
        self.terms = [(logs[-1], end.cores(0))]
        return logs[:-1]

    def _renew(self, floor: float) -> None:
        """A hook for when Z has fallen below exp(`floor`)."""

    def cross(self, step: Step, floor: float, ceiling: float) -> Array:
        """log ‖Z‖ at the outputs of a step of X and at its end, by as many steps as Z needs.

        The result is infinite, and Z is lost, if no step will do or Z passes exp(`ceiling`).
        """
        points, logs = np.append(step.outputs, 1.0), []
        done, most = 0.0, 1.0
        while done < 1:
            low = floor - step.shift.real * step.length * done
            if done and self.terms[0][0] < low:
                self._renew(low)
            end = min(done + min(most, self.longest / step.length), 1.0)
            inside = (points[(points > done) & (points <= end)] - done) / (end - done)
            start, length = step.start + done * step.length, (end - done) * step.length
            found = self._try(Step(start, length, step.shift, inside, 0.0), low)
            if found is None:
                most = (end - done) / 4
            else:
                logs += found.tolist()
                self.longest = max(self.longest, _REACH * length)
                done, most = end, 2 * most
            if most < EPSILON or self.terms[0][0] > ceiling:
                self.terms = []
                return np.full(len(points), math.inf)
        return np.array(logs)
