"""The integrator whose steps are passes of projector splitting, and its control of steps and ranks.

A step has three errors. The passes measure two: what the bonds drop, and what the projection leaves
out. The third, that of the splitting itself, shows in the distance from a second solution that
takes the step in one piece where the first takes two or more.

Coefficients that depend on time are frozen at two values for each piece, which keeps the order four
(Blanes and Moan, *Fourth- and sixth-order commutator-free Magnus integrators*).
"""

from __future__ import annotations

import copy
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, ldexp, norm
from ..formats import _cores
from ..kernels._backend import load_kernels
from ..local._exponential import StepTooLongError
from ..local._operator_core import operator_cores
from ..manifolds._geometry import TRAIN
from ..operators._balancing import balance_of
from ..operators._dense_tables import parts
from ..runs._limits import rank_limits
from ..runs._reasons import StopReason
from ..runs._record import Listener
from ..sweeps._enrichment import SPARE_SAMPLES
from ._integrator import MOST_ATTEMPTS, SAFETY, SHRINK, InitialValueProblem, Integrator
from ._method import spectral_variance
from ._reduced import Step
from ._splitting_sweep import EXPONENTIAL_SHARE, FlowUpdater, SplittingSweep
from ._states import States

# The errors of the passes are added up, but are nearly orthogonal: the true error has been a tenth
# to a third of their sum. So the estimate is this share of it.
COHERENCE = 1 / 3
# The share of a step's allowance that its bonds may drop.
_DROPPED_SHARE = 0.4
# The factor by which a step may grow.
_MOST_STRETCH = 3.0
# The finer solution has a third of their distance as its error at the order two, and all of it at
# the order one, to which a lack of directions can lead. This lies between.
_RICHARDSON = 0.5


class Attempt(NamedTuple):
    """A sweep at the end of a step, Y at some fractions of the step, and relative errors."""

    sweep: SplittingSweep
    reached: dict[float, list[Array]]
    dropped: float
    left_out: float
    limited: float


class Splitting(Integrator):
    """Explicit steps at the ranks of X itself. The sweep goes on from one step to the next."""

    def __init__(
        self, problem: InitialValueProblem, tol: float, listener: Listener | None = None
    ) -> None:
        super().__init__(problem, tol, listener)
        equation, plain = self.equation, problem.plain
        self._kernels = load_kernels(equation.dtype)
        tables = [a.tables for a in plain.operators or [equation.mass]]
        # Only `growth` measures what becomes of errors that are small in another norm.
        may_balance = len(tables) == 1 and equation.rates.is_constant and not self._is_unitary
        self._balance = balance = balance_of(tables[0]) if may_balance else None
        laid_out = balance.of_operator if balance else parts
        self._operators = [operator_cores(laid_out(own), self._kernels) for own in tables]
        self._sources = [balance.of_cores(own) if balance else own for own in plain.sources]
        channels = sum(max(core.shape[1] for core in cores) for cores in self._operators)
        arguments = TRAIN, equation.shape, None, problem.merged.limits or None, channels
        self._limits = rank_limits(*arguments, equation.dtype.kind == "c").ranks
        # From a product state, each channel of A and each rank of F leads to a direction.
        ranks = [max(_cores.bond_ranks(source), default=0) for source in plain.sources]
        self._breadth = channels + sum(ranks) + SPARE_SAMPLES
        self._variance = spectral_variance(plain)
        self.start_from(self.balanced(self.reached.state))

    def start_from(self, state: States) -> None:
        """Set the sweep up on a `balanced` state."""
        sector = self.equation.sector if state.coefficients.any() else None
        state = state.astype(self.equation.dtype)
        self.reached = self.reached._replace(state=self.balanced(state, -1))
        state = state if sector is None else state.in_sector(sector)
        self._exponent = int(state.exponents[0])
        trains = self._operators, self._sources, state.cores(0)
        self.sweep = SplittingSweep(self._kernels, *trains, False, None, self.problem.rng, sector)
        self._draw_samples(self._breadth)

    def limit_ranks(self, most: int) -> None:
        """Lower the limits on the ranks, from the next `start_from` on."""
        self._limits = tuple(min(limit, most) for limit in self._limits)

    def balanced(self, state: States, power: int = 1) -> States:
        """D X, which the sweep follows; or for the `power` −1 the way back."""
        if self._balance is None:
            return state
        frame = self._balance.of_cores(state.frame, power)
        return state._replace(frame=frame).orthogonalized().normalized()

    def _draw_samples(self, count: int) -> None:
        self._samples, self._is_widened = count, False
        self.sweep.set_limits(self._limits, count)

    def _first_length(self) -> float:
        return self.span / (1 + self.span * abs(self._variance) ** 0.5)

    def _step(self, length: float) -> Step:
        """Where X decays more than it oscillates, no step passes over an output.

        Only the end of a step is checked, and by then a stiff error at an output has died away.
        """
        if self._variance.real > 0:
            length = min(length, float(self.problem.times[len(self.states)]) - self.t)
        return super()._step(length)

    def _frozen(self, start: float, length: float) -> list[tuple[Array, Array]]:
        """For each pair of passes over a piece: the a_k and f_j, times the length of a pass."""
        equation, rule = self.equation, self.rule
        weights = [rule.weights / 2]
        if not (equation.rates.is_constant and equation.loads.is_constant):
            weights = [rule.weights * (0.25 + sign * (rule.nodes - 0.5)) for sign in (-1, 1)]
        rates = length * equation.rates.at(start, length, rule.nodes)
        loads = length * equation.loads.at(start, length, rule.nodes)
        rates = rates if len(rates) else np.zeros((1, len(rule.nodes)))
        loads = loads * 2.0 ** min(equation.load_exponent - self._exponent, 1000)
        return [(rates @ own, loads @ own) for own in weights]

    def _forced_size(self, step: Step) -> float:
        """A share of what the sources give X by the next output, as `Reduced` has it."""
        equation = self.equation
        if equation.loads.is_constant or not step.gap:
            return 0.0
        length = step.gap / (1 + step.gap * equation.stiffness(equation.rates.survey))
        return 1e-3 * norm(self._frozen(step.start + step.length, length)[0][1])

    def _attempt(self, step: Step, knots: Array, allowance: float, moves: bool = True) -> Attempt:
        """Take a copy of the sweep over the pieces between these fractions of the step."""
        sweep, errors, reached = copy.copy(self.sweep), np.zeros(3), {0.0: self.sweep.cores}
        least_norm, bonds = self._forced_size(step), max(len(sweep.cores) - 1, 1)
        for first, last in pairwise(knots):
            pairs = self._frozen(step.start + first * step.length, (last - first) * step.length)
            share = (last - first) / (2 * len(pairs))
            accuracy = _DROPPED_SHARE * allowance * share / math.sqrt(bonds)
            for rates, loads in [pair for pair in pairs for _ in range(2)]:
                shift = step.shift * step.length * share
                updater = FlowUpdater(sweep.kernels, rates, loads, shift, accuracy, least_norm)
                updater.is_at_rest = not moves
                sweep.run(updater)
                errors += np.sqrt([updater.dropped, updater.left_out, updater.limited])
                self._sweeps, self._products = self._sweeps + 1, self._products + updater.products
                self._rank = max([self._rank, *_cores.bond_ranks(sweep.cores)])
            reached[last] = sweep.cores
        return Attempt(sweep, reached, *errors)

    def _judged(self, step: Step) -> tuple[Attempt, float, float]:
        """The finer solution, its error, and the factor by which the step could be longer."""
        allowance = asked = self._allowance(step) / COHERENCE
        if not self._is_widened:
            # A pass can only flow into directions that the one before it has found.
            self.sweep = self._attempt(step, np.array([0.0, 1.0]), allowance, moves=False).sweep
            self._is_widened = True
        knots = np.unique([0.0, *step.outputs, 1.0])
        is_long = np.diff(knots) > 0.5
        knots = np.union1d(knots, ((knots[:-1] + knots[1:]) / 2)[is_long])
        fine = self._attempt(step, knots, allowance)
        coarse = self._attempt(step, knots[[0, -1]], allowance)
        size = norm(fine.sweep.cores[-1])
        first, *others = coarse.sweep.cores
        distance = _cores.plain_norm(_cores.add([fine.sweep.cores, [-first, *others]]))
        distance /= max(size, self._forced_size(step), 1e-300)
        # Beside the error that max_rank makes, more accuracy would be wasted.
        allowance = max(allowance, fine.limited / 2)
        error = _RICHARDSON * distance + fine.left_out
        room = max(allowance - fine.dropped, (1 - _DROPPED_SHARE) * allowance)
        # The residual at a bond has no more directions than A X and F.
        if fine.left_out > room and self._samples < self._breadth * self._rank:
            self._draw_samples(2 * self._samples)
        stretch = math.sqrt(room / (error + 1e-300))
        # The errors of the exponentials are not measured. They are about what they may be.
        error += fine.dropped + EXPONENTIAL_SHARE * _DROPPED_SHARE * asked
        return fine, COHERENCE * error + fine.limited, stretch

    def _state(self, step: Step, cores: list[Array], fraction: float) -> States:
        """X from the cores of Y at a fraction of the step."""
        *first, last = cores
        size = np.array([[norm(last)]], last.dtype)
        frame = [*first, last / size if size else np.eye(last.size, 1).reshape(last.shape) + last]
        part = step._replace(length=fraction * step.length, outputs=np.zeros(0))
        return self._unshifted(part, frame, size, self._exponent)

    def _accept(self, step: Step, fine: Attempt, error: float) -> None:
        """Store the outputs of a step, and move to its end."""
        states = [self._state(step, fine.reached[own], own) for own in step.outputs]
        own = self._state(step, fine.sweep.cores, 1.0)
        *states, end = (self.balanced(state, -1) for state in (*states, own))
        self._watch(end)
        rounding = self._rounding_error(step)
        self.rounding_error += rounding
        self.rank_error += fine.limited
        self._last_rank_error = fine.limited
        error += rounding
        for state in states:
            self._emit(state, np.array([self.reached.error + error]))
        log_norms = np.concatenate([state.log_norms() for state in (*states, end)])
        # As for a slab, the error is relative to the least that Y has been in the step.
        sizes = [size for cores in fine.reached.values() if (size := norm(cores[-1]))]
        least = math.log(min(sizes, default=1.0)) + self._exponent * math.log(2)
        self._note_error(step, math.log(error) + least, end, log_norms)
        self._record(step, end, error)
        self.sweep, self._exponent = fine.sweep, int(own.exponents[0])
        self.sweep.cores = [*self.sweep.cores[:-1], self.sweep.kernels.array(own.cores(0)[-1])]

    def _common_rate(self) -> complex:
        """The Rayleigh quotient of A at the present time."""
        sweep, core = self.sweep, self.sweep.cores[-1]
        rates = self.equation.rates.at(self.t, 0.0, np.zeros(1))[:, 0]
        quotients = [np.vdot(core, local(core)) for local in sweep.last_site.local_operators]
        return sum(map(np.multiply, rates, quotients), 0.0) / (norm(core) ** 2 or 1)

    def _rescale_for_sources(self, step: Step) -> None:
        """Make the unit 2^exponent at least what the sources add in this step."""
        equation, core = self.equation, self.sweep.cores[-1]
        forces = step.length * equation.loads.at(step.start, step.length, self.rule.nodes)
        if forces.any():
            level = equation.load_exponent + math.frexp(np.abs(forces).max())[1]
            level = max(level, self._exponent) if core.any() else level
            core = ldexp(core, int(np.clip(self._exponent - level, -2000, 0)))
            self.sweep.cores, self._exponent = [*self.sweep.cores[:-1], core], level

    def _advance(self, step: Step) -> Step | StopReason | None:
        self._rate = self._common_rate()
        step = step._replace(shift=0.0 if self.equation.sources else self._rate)
        for _ in range(MOST_ATTEMPTS):
            self._rescale_for_sources(step)
            try:
                fine, error, stretch = self._judged(step)
            except StepTooLongError:
                stretch = 0.0
            if stretch >= 1:
                self._accept(step, fine, error)
                break
            step = self._step(step.length * max(SAFETY * stretch, SHRINK))
            if step.length <= 4 * EPSILON * self.t:
                return StopReason.STALLED
        else:
            return StopReason.STALLED
        if self.t == self.span:
            return None
        length, rest = step.length * min(SAFETY * stretch, _MOST_STRETCH), self.span - self.t
        # The margin of safety is better spent than one more short step.
        return self._step(rest if length > SAFETY * rest else length)
