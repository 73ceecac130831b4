"""One pass of ALS over the cores, with truncation and enrichment when the ranks are free."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import norm, row_norms, svd_split, truncation_rank
from ..descent._enrichment import (
    Noise,
    enlarged,
    sample_size,
    significant,
    typical_shift,
    with_samples,
)
from ..formats._cores import Canonical, mirror, times, unfold
from ..operators._environments import (
    BOUNDARY,
    Environment,
    LocalOperator,
    absorb,
    apply_blocks,
    join,
    lift_in_strips,
    tested,
)
from ..operators._table import Table
from ..preconditioners._local import Side, boundary_side, local_inverse
from ..preconditioners._pencil import Pencil
from ..runs._problem import Problem
from ._local_solve import solve_core

# Each visit lowers the residual of its core by this factor.
_REDUCTION = 0.05
# A diverging iteration is held below this size, so that its squares stay floats.
_HUGE = 1e60
_SHIFT_FACTORS = 1, 0.1, 0.3, 3


class Bond(NamedTuple):
    """All that lies on one side of a core: A and F on the frame and normal to it, and L.

    `gain` is ‖A E‖ / ‖E‖ for the error E of a truncation here; zero until it is measured.
    """

    environment: Environment
    frame: Environment
    samples: Environment
    side: Side
    gain: float

    @classmethod
    def of(cls, environment: Environment, side: Side, gain: float = 0.0) -> Bond:
        """The bond of an environment whose first rows are those of the frame."""
        rank = environment.operator.shape[2]
        return cls(
            environment,
            environment.rows(slice(rank)),
            environment.rows(slice(rank, None)),
            side,
            gain,
        )


class Site(NamedTuple):
    """A core's place in a pass. `load` is F on the left frame, shape (n, r, ρ')."""

    left: Bond
    right: Bond
    table: Table
    pencil: Pencil
    rhs_core: Array
    load: Array


class Pass(NamedTuple):
    """A left-orthogonal train, and the bond left of each of its cores."""

    train: Canonical
    bonds: list[Bond]


@dataclass
class Tally:
    """What a pass met: squared residuals inside and normal to the frames, before it acted."""

    tangent: float = 0.0
    normal: float = 0.0
    cost: float = math.nan
    inner_iterations: int = 0
    singular: bool = False


def _gain(site: Site, frame: Array, carry: Array, rank: int) -> float:
    """‖A E‖ / ‖E‖ for the few singular directions E around the cut at `rank`."""
    window = slice(max(min(rank - 1, len(carry) - 2), 0), rank + 1)
    rows = carry[window] / (row_norms(carry[window])[:, None] + 1e-300)
    image = apply_blocks(site.table, absorb(site.left.frame.operator, frame[:, :, window].copy()))
    return norm(join(image, site.right.environment.operator @ rows.T)) / (norm(rows) or 1)


@dataclass
class Sweeper:
    """Runs passes for a problem. `accuracy` is the residual that one bond may leave behind."""

    problem: Problem
    expired: Callable[[], bool]
    accuracy: float
    # Enrich every bond, for when the samples have missed what holds the residual up.
    eager: bool = False
    noise: Noise = field(init=False)

    def __post_init__(self) -> None:
        self.noise = Noise(self.problem.rng)

    def _site(self, left: Bond, right: Bond, mirrored: bool, mode: int) -> Site:
        chain = self.problem.system.chain(mirrored)
        pencil = self.problem.analysis.general.pencils[-1 - mode if mirrored else mode]
        rhs = chain.rhs[mode]
        return Site(left, right, chain.tables[mode], pencil, rhs, left.frame.rhs @ rhs)

    def _advance(self, site: Site, frame: Array, samples: int, gain: float) -> Bond:
        test = with_samples(frame, len(site.left.environment.rhs), samples, self.noise)
        lifted = lift_in_strips(site.left.environment, site.table, frame, site.rhs_core)
        side = site.left.side.advanced(site.pencil, frame)
        return Bond.of(tested(lifted, test), side, gain)

    def prepare(self, train: Canonical) -> Pass:
        """The bonds of a left-orthogonal train."""
        bonds = [Bond.of(BOUNDARY, boundary_side(self.problem.analysis.general))]
        for mode, frame in enumerate(train.cores[:-1]):
            site = self._site(bonds[-1], bonds[0], train.mirrored, mode)
            samples = sample_size(frame.shape[2]) if self.problem.adaptive else 0
            bonds.append(self._advance(site, frame, samples, 0.0))
        return Pass(train, bonds)

    def _solve(self, site: Site, core: Array, tally: Tally) -> tuple[Array, float]:
        """The improved core, and the accuracy that it is held to."""
        left, right, analysis = site.left, site.right, self.problem.analysis
        rhs = times(site.load, right.frame.rhs.T)
        apply = LocalOperator(left.frame.operator, site.table, right.frame.operator)
        residual = rhs - apply(core)
        size, seen = norm(residual), norm(rhs)
        tally.tangent += size**2
        if size > seen > 0 > np.vdot(core, rhs + residual) and not self.expired():
            # Zero is the better start, in the residual and in the cost.
            core, residual, size = np.zeros_like(core), rhs, seen
        # Frames far from the solution see little of F, and that little must still be solved for.
        accuracy = self.accuracy * min(seen, 1.0)
        if size > accuracy / 4 and not self.expired():
            result = solve_core(
                apply,
                local_inverse(
                    left.side.spectrum, site.pencil, right.side.spectrum, analysis.general.floor
                ),
                residual,
                max(_REDUCTION * size, accuracy / 4),
                analysis.operator.symmetric and not analysis.indefinite,
                self.expired,
            )
            if np.abs(result.solution).max() < _HUGE:
                core, residual = core + result.solution, result.residual
            tally.inner_iterations += result.iterations
            tally.singular |= result.singular
        tally.cost = -float(np.vdot(core, rhs) + np.vdot(core, residual)) / 2
        return core, accuracy

    def _truncate(
        self, site: Site, frame: Array, carry: Array, accuracy: float
    ) -> tuple[int, float]:
        """The rank that leaves a residual of `accuracy`, and the gain that tells so."""
        values = row_norms(carry)
        scale = norm(values)
        gain = site.right.gain or site.left.gain or self.problem.gain(scale)
        gain = _gain(site, frame, carry, truncation_rank(values, accuracy / gain)) or gain
        return truncation_rank(values, max(accuracy / gain, 1e-15 * scale)), gain

    def _enrich(
        self, site: Site, core: Array, frame: Array, room: int, accuracy: float, tally: Tally
    ) -> tuple[Array, int]:
        """The frame with at most `room` new directions, and how many to sample next time."""
        left, samples = site.left, site.right.samples
        sample = LocalOperator(left.frame.operator, site.table, samples.operator)(core)
        sample -= times(site.load, samples.rhs.T)
        directions, normal = significant(unfold(sample), unfold(frame), accuracy)
        tally.normal += normal**2
        shift = typical_shift(site.right.side, self.problem.analysis.separable.floor)
        found, full = min(directions.shape[1], room), frame.shape[2] + room
        # A large residual of low rank stays so, and one shift would add one direction per sweep.
        for factor in _SHIFT_FACTORS if found <= 2 and normal > 10 * accuracy > 0 else (1,):
            chosen = directions[:, : full - frame.shape[2]]
            frame = enlarged(frame, chosen, left.side, site.pencil, factor * shift, self.noise)
        most = sample_size(frame.shape[2])
        return frame, most if found == sample.shape[2] else min(found + 2, most)

    def sweep(self, previous: Pass) -> tuple[Pass, Tally]:
        """Solve for each core in turn, from the end where the previous pass stopped."""
        mirrored, tally = not previous.train.mirrored, Tally()
        limits = self.problem.limits[:: -1 if mirrored else 1]
        old, rights = mirror(previous.train.cores), previous.bonds[::-1]
        cores, values, bonds, core = [], [], previous.bonds[:1], old[0]
        for mode, limit in enumerate(limits):
            site = self._site(bonds[-1], rights[mode], mirrored, mode)
            core, accuracy = self._solve(site, core, tally)
            basis, carry = svd_split(unfold(core))
            frame, samples, gain = basis.reshape(*core.shape[:2], -1), 0, 0.0
            if self.problem.adaptive:
                rank, gain = self._truncate(site, frame, carry, accuracy)
                room = max(min(limit, len(basis)) - rank, 0)
                frame, accuracy = frame[:, :, :rank].copy(), 0.0 if self.eager else accuracy
                frame, samples = self._enrich(site, core, frame, room, accuracy, tally)
                carry = np.vstack([carry[:rank], np.zeros((frame.shape[2] - rank, carry.shape[1]))])
            cores.append(frame)
            values.append(row_norms(carry))
            bonds.append(self._advance(site, frame, samples, gain))
            core = carry @ old[mode + 1]
        core, _ = self._solve(self._site(bonds[-1], rights[-1], mirrored, len(limits)), core, tally)
        return Pass(Canonical([*cores, core], values, mirrored), bonds), tally
