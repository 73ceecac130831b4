"""A perturbation Z that follows M Z' + A Z = 0 beside a finished integration.

Each step adds to Z a random tensor of the size of its own error. So ‖Z‖ shows what the equation
makes of such errors: where they lie in a slower eigenvector than X, where A is far from normal,
and where its coefficients change sign.

The random tensor is X with noise in each core. Like a truncation error, it differs from X in a few
modes at a time. White noise would have next to no part in any one direction when there are many
modes. What the first step cuts from the start, from its slope and from the sources is known, and
is added as it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, NOISE, gaussian, norm
from ..formats import _cores
from ..formats._cores import Cores
from ..operators._application import product
from ..sweeps._sector import Sector, TooManyLabelsError
from ._equation import Equation
from ._integrator import Integrator, StepError
from ._reduced import Step
from ._rough_flow import LEAST_RANK, TOL, RoughFlow, combined, unforced

# The multiple of the accuracy up to which a part of the data may be lost.
_GRADUAL = 30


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


class Perturbation(RoughFlow):
    """Z for one integration.

    For each step so far, `rates` holds the least eigenvalue that it has shown, and `directions`
    holds Z at its end with norm one, or None if Z was lost.
    """

    def __init__(self, integrator: Integrator, tails: Sequence[Cores]) -> None:
        equation, rng = unforced(integrator.equation), integrator.problem.rng
        self._tails = [*tails, *other_labels(equation, rng)]
        # A perturbed X can need far higher ranks than X, and must not cost more than it.
        rank = max(max(row.rank for row in integrator.record.rows) // 2, LEAST_RANK)
        super().__init__(integrator, equation, integrator.invariants.total, rank)
        self._noisy = partial(noisy, sector=equation.sector, rng=rng)
        self.rates: list[float] = []
        self.directions: list[Cores | None] = []

    def _try(self, step: Step, floor: float) -> Array | None:
        logs = super()._try(step, floor)
        if logs is not None:
            self.rates[-1] = min(self.rates[-1], self.slabs.reduced.least_rate(step))
        return logs

    def _renew(self, floor: float) -> None:
        """Add a random error of the norm exp(`floor`)."""
        self.terms = [combined([*self.terms, (floor, self._noisy(self._state, 1.0))])]

    def follow(self, error: StepError) -> Array:
        """log ‖Z‖ at the outputs of the next step and at its end; infinite if it is not found."""
        self.rates.append(math.inf)
        self._state = error.state
        # Z's own truncations could lose a direction that grows later, so it gets noise too. The
        # squares of the shares sum to a logarithm.
        share = 1 / math.sqrt(len(self.rates) + 10)
        self.terms = [(log, self._noisy(cores, share)) for log, cores in self.terms]
        self.terms += [(error.log_size - math.log(len(self._tails)) / 2, x) for x in self._tails]
        self._tails = []
        self._renew(error.log_size)
        logs = self.cross(error.step, error.log_size, error.log_norms[-1] - 2 * math.log(EPSILON))
        self.directions.append(self.terms[0][1] if self.terms else None)
        return logs
