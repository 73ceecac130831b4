"""A perturbation Z that follows M Z' + A Z = 0 at a low accuracy, beside a finished integration.

Each step adds to Z a random tensor of the size of its own error. So ‖Z‖ shows what the equation
makes of such errors: where they lie in a slower eigenvector than X, where A is far from normal,
and where its coefficients change sign.

The random tensor is X with noise in each core. Like a truncation error, it differs from X in a few
modes at a time. White noise would have next to no part in any one direction when there are many
modes. What the first step cuts from the start, from its slope and from the sources is known, and
is added as it is.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, NOISE, gaussian, norm, row_norms
from ..formats import _cores
from ..formats._cores import Cores
from ..operators._application import product
from ..sweeps._sector import Sector, TooManyLabelsError
from ._coefficients import Coefficients
from ._equation import Equation
from ._integrator import Integrator, StepError
from ._radau import radau
from ._reduced import Reduced, Step
from ._slab import Demand, Slabs
from ._states import States

# The accuracy of Z, and the nodes of its steps. A direction that grows is lost in the local solves
# unless its share of the noise is above that accuracy.
TOL, _NODES = 3e-3, 4
# A step damps what changes far faster than itself, even if that grows. So the first one is this
# many times the shortest time scale of A, and each is at most so many times the longest before it.
_REACH = 20
# A step fails if the exact flow on its frame leaves Z this many times larger than the step does.
_MISSED_GROWTH = 2
# The multiple of the accuracy up to which a part of the data may be lost.
_GRADUAL = 30
# The rank that Z may always have, and the pairs of passes that a step may take.
LEAST_RANK, _ROUNDS = 8, 2


def combined(terms: Sequence[tuple[float, Cores]]) -> tuple[float, list[Array]]:
    """Σ exp(log) · train as the logarithm of its norm, and left-orthogonal cores of norm one."""
    top = max(log for log, _ in terms)
    whole = _cores.add([[math.exp(log - top) * first, *rest] for log, (first, *rest) in terms])
    train = _cores.truncate(_cores.mirror(whole), mirrored=True)
    train = _cores.truncate_back(train, [TOL * train.norm / len(whole)] * len(train.values))
    return top + math.log(train.norm), train.scaled(1 / train.norm).cores


def noisy(cores: Cores, share: float, sector: Sector | None, rng: Any) -> list[Array]:
    """A left-orthogonal train of norm one, changed by about this share within its sector."""
    cores = cores if sector is None else sector.aligned(cores)
    masks = [1] * len(cores) if sector is None else sector.masks(cores)
    noises = [mask * gaussian(rng, c.shape, c.dtype) for mask, c in zip(masks, cores)]
    size = share / math.sqrt(len(cores) + 1)
    return [core + size * norm(core) / norm(noise) * noise for core, noise in zip(cores, noises)]


def _tails(cores: Cores, tol: float) -> Iterator[list[Array]]:
    """What truncations to `tol` and to ever finer accuracies drop from a train, with norm one.

    A part that grows may lie far below one that does not, so each scale has its own tail.
    """
    train, ranks = _cores.orthogonalize(cores)[0], None
    while tol > NOISE * len(cores):
        head = _cores.truncate_back(train, [tol * train.norm] * len(train.values)).forward
        if ranks != (ranks := _cores.bond_ranks(head)):
            tail = _cores.truncate(_cores.add([train.cores, [-head[0], *head[1:]]]))
            if tail.norm <= NOISE * len(cores):
                return
            # Z has a low rank, and could not hold more.
            tail = _cores.truncate_back(tail, None, [LEAST_RANK] * len(tail.values))
            yield tail.scaled(1 / tail.norm).forward
        tol /= _GRADUAL


def dropped_tails(integrator: Integrator) -> list[list[Array]]:
    """The parts of the start, of A times it, and of the sources that lie below the accuracy."""
    equation = integrator.equation
    given: list[Cores] = []
    if equation.start.coefficients.any():
        start = equation.start.cores(0)
        given = [start, *(product(scaled.tables, start) for scaled in equation.operators)]
    # What enters gradually can stay below the truncations of each step, though it is above `tol`.
    tol = min(_GRADUAL * integrator.tol, TOL)
    return [tail for cores in [*given, *equation.sources] for tail in _tails(cores, tol)]


def other_labels(equation: Equation, rng: np.random.Generator) -> list[list[Array]]:
    """In a sector, a random train. Noise in the cores of X reaches only the labels that X has."""
    with suppress(TooManyLabelsError):
        if equation.sector is not None:
            return [equation.sector.random_block(1, LEAST_RANK, equation.dtype, rng, evenly=True)]
    return []


def unforced(equation: Equation) -> Equation:
    """The equation without its sources."""
    result = copy.copy(equation)
    result.sources, result.loads = [], Coefficients([], [], 1.0, "rhs")
    return result


class Perturbation:
    """Z for one integration. `rates` holds the least eigenvalue that each step has shown."""

    def __init__(self, integrator: Integrator, tails: Sequence[Cores]) -> None:
        problem, equation = integrator.problem, unforced(integrator.equation)
        self._tails = [*tails, *other_labels(equation, problem.rng)]
        self.equation = equation
        self._noisy = partial(noisy, sector=equation.sector, rng=problem.rng)
        limits, expired = problem.merged.limits, problem.budget.expired
        self.slabs = Slabs(equation, radau(_NODES), limits, problem.rng, expired)
        # A perturbed X can need far higher ranks than X, and must not cost more than it.
        most = max(max(row.rank for row in integrator.record.rows) // 2, LEAST_RANK)
        self.slabs.limits = [min(limit, most) for limit in self.slabs.limits]
        self.slabs.most_rounds = _ROUNDS
        self.rates: list[float] = []
        self._total = integrator.invariants.total
        self._longest = _REACH / equation.stiffness(equation.rates.survey)
        # Z is their sum. Each is a logarithm, and a train of about norm one.
        self._terms: list[tuple[float, Cores]] = []

    def _try(self, step: Step, floor: float) -> Array | None:
        """log ‖Z‖ at the outputs of a step; None if the step is too long to show growth.

        Only growth need be resolved: noise holds oscillations that no affordable step follows. And
        below exp(`floor`), which goes on with the step's shift, Z need not be accurate.
        """
        log, cores = combined(self._terms)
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
        self._terms = [(logs[-1], end.cores(0))]
        self.rates[-1] = min(self.rates[-1], slabs.reduced.least_rate(step))
        return logs[:-1]

    def follow(self, error: StepError) -> Array:
        """log ‖Z‖ at the outputs of the next step and at its end; infinite if it is not found."""
        step = error.step
        self.rates.append(math.inf)
        # Z's own truncations could lose a direction that grows later, so it gets noise too. The
        # squares of the shares sum to a logarithm.
        share = 1 / math.sqrt(len(self.rates) + 10)
        self._terms = [(log, self._noisy(cores, share)) for log, cores in self._terms]
        self._terms += [(error.log_size - math.log(len(self._tails)) / 2, x) for x in self._tails]
        self._tails = []
        points, logs = np.append(step.outputs, 1.0), []
        done, most = 0.0, 1.0
        while done < 1:
            floor = error.log_size - step.shift.real * step.length * done
            if not done or self._terms[0][0] < floor:
                self._terms = [combined([*self._terms, (floor, self._noisy(error.state, 1.0))])]
            end = min(done + min(most, self._longest / step.length), 1.0)
            inside = (points[(points > done) & (points <= end)] - done) / (end - done)
            start, length = step.start + done * step.length, (end - done) * step.length
            found = self._try(Step(start, length, step.shift, inside, 0.0), floor)
            if found is None:
                most = (end - done) / 4
            else:
                logs += found.tolist()
                self._longest = max(self._longest, _REACH * length)
                done, most = end, 2 * most
            if most < EPSILON or self._terms[0][0] > error.log_norms[-1] - 2 * math.log(EPSILON):
                self._terms = []
                return np.full(len(points), math.inf)
        return np.array(logs)
