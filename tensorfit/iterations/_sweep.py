"""One pass of ALS over the cores, with truncation and enrichment when the ranks are free."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import graded_qr, norm, row_norms, truncation_rank
from ..formats._sweeps import Graded, mirror, times, unfold
from ..operators._interfaces import BOUNDARY, Interface, LocalOperator, lift
from ..preconditioners._local import Side, boundary_side, local_inverse
from ._enrichment import Noise, close, enlarged, sample_size, significant, typical_shift
from ._local_solve import solve_core
from ._task import Task

# Each visit lowers the residual of its core by this factor.
_REDUCTION = 0.05


class Bond(NamedTuple):
    """All that lies left of a core: A and F on the frame and on samples normal to it, and L."""

    interface: Interface
    side: Side
    # How much the last corrections here showed in the residual: ‖A δ‖ / ‖δ‖.
    gain: float = 0.0

    @property
    def frame(self) -> Interface:
        """The rows of the frame."""
        return self.interface.rows(slice(self.interface.operator.shape[2]))

    @property
    def samples(self) -> Interface:
        """The rows normal to the frame."""
        return self.interface.rows(slice(self.interface.operator.shape[2], None))


class Pass(NamedTuple):
    """A left-orthogonal train, and the bond left of each of its cores."""

    train: Graded
    bonds: list[Bond]


@dataclass
class Tally:
    """What a pass met: squared residuals inside and normal to the frames, before it acted."""

    tangent: float = 0.0
    normal: float = 0.0
    cost: float = math.nan
    inner_iterations: int = 0
    singular: bool = False


@dataclass
class Sweeper:
    """Runs passes for a task. `accuracy` is the residual that one bond may leave behind."""

    task: Task
    expired: Callable[[], bool]
    accuracy: float
    # Enrich every bond, for when the samples have missed what holds the residual up.
    eager: bool = False
    noise: Noise = field(init=False)

    def __post_init__(self) -> None:
        self.noise = Noise(self.task.rng)

    def _advance(self, bond: Bond, mirrored: bool, mode: int, frame: Array, gain: float) -> Bond:
        chain, laplace = self.task.system.chain(mirrored), self.task.analysis.drifting
        lifted = lift(bond.interface, chain.tables[mode], frame, chain.rhs[mode])
        samples = sample_size(frame.shape[2]) if self.task.adaptive else 0
        side = bond.side.advanced(laplace.pencils[-1 - mode if mirrored else mode], frame)
        return Bond(close(lifted, frame, samples, self.noise), side, gain)

    def prepare(self, train: Graded) -> Pass:
        """The bonds of a left-orthogonal train."""
        bonds = [Bond(BOUNDARY, boundary_side(self.task.analysis.drifting))]
        for mode, frame in enumerate(train.cores[:-1]):
            bonds.append(self._advance(bonds[-1], train.mirrored, mode, frame, 0.0))
        return Pass(train, bonds)

    def sweep(self, previous: Pass) -> tuple[Pass, Tally]:
        """Solve for each core in turn, from the end where the previous pass stopped."""
        task, mirrored, tally = self.task, not previous.train.mirrored, Tally()
        chain, laplace = task.system.chain(mirrored), task.analysis.drifting
        order = -1 if mirrored else 1
        old, rights = mirror(previous.train.cores), previous.bonds[::-1]
        cores, values, bonds, core, gain = [], [], previous.bonds[:1], old[0], 0.0
        for mode, (right, pencil) in enumerate(zip(rights, laplace.pencils[::order])):
            left, table = bonds[-1], chain.tables[mode]
            load = left.frame.rhs @ chain.rhs[mode]
            rhs = times(load, right.frame.rhs.T)
            apply = LocalOperator(left.frame.operator, table, right.frame.operator)
            residual = rhs - apply(core)
            size = norm(residual)
            tally.tangent += size**2
            gain = right.gain or gain
            if size > (self.accuracy / 4 if gain else 0) and not self.expired():
                result = solve_core(
                    apply,
                    local_inverse(left.side.spectrum, pencil, right.side.spectrum, laplace.floor),
                    residual,
                    max(_REDUCTION * size, self.accuracy / 4),
                    task.analysis.operator.symmetric,
                    self.expired,
                )
                if length := norm(result.solution):
                    gain = max(norm(residual - result.residual) / length, right.gain / 2)
                core, residual = core + result.solution, result.residual
                tally.inner_iterations += result.iterations
                tally.singular |= result.singular
            if mode == len(old) - 1:
                break

            basis, carry = graded_qr(unfold(core))
            frame = basis.reshape(*core.shape[:2], -1)
            if task.adaptive:
                scale = norm(carry)
                floor = max(self.accuracy / (gain or task.gain(scale)), 1e-15 * scale)
                rank = len(carry) if self.eager else truncation_rank(row_norms(carry), floor)
                frame, carry = np.ascontiguousarray(frame[:, :, :rank]), carry[:rank]
                sample = LocalOperator(left.frame.operator, table, right.samples.operator)(core)
                sample -= times(load, right.samples.rhs.T)
                directions, normal = significant(
                    unfold(sample), unfold(frame), 0.0 if self.eager else self.accuracy
                )
                tally.normal += normal**2
                room = min(task.limits[::order][mode], len(basis)) - rank
                shift = typical_shift(right.side, laplace.floor)
                frame = enlarged(frame, directions[:, :room], left.side, pencil, shift, self.noise)
                carry = np.vstack([carry, np.zeros((frame.shape[2] - rank, carry.shape[1]))])
            cores.append(frame)
            values.append(row_norms(carry))
            bonds.append(self._advance(left, mirrored, mode, frame, gain))
            core = carry @ old[mode + 1]
        tally.cost = -float(np.vdot(core, rhs + residual)) / 2
        return Pass(Graded([*cores, core], values, mirrored), bonds), tally
