"""One step as one linear system, with time as the last mode (Dolgov's tAMEn).

The unknown holds X at the p Radau nodes of the step. With the derivative D on the nodes,

    (M ⊗ D + h Σ A_k ⊗ diag(a_k)) X = M X₀ ⊗ D 1 + h Σ F_j ⊗ f_j.

The values are weighted with the roots of the quadrature weights. Then D has a semidefinite
symmetric part, so for a dissipative or skew A no projection of the system is unstable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, norm
from ..formats import _cores
from ..formats._ranks import UNLIMITED
from ..kernels._backend import load_kernels
from ..local._solver import LocalSolver
from ..manifolds._geometry import TRAIN
from ..operators._dense_tables import parts
from ..runs._limits import rank_limits
from ..runs._stalls import StallPolicy
from ..sweeps._driver import Driver
from ._equation import Equation
from ._family import OperatorFamily
from ._frames import sweep_with
from ._inverses import slab_inverses
from ._radau import RadauRule
from ._reduced import Reduced, Step
from ._states import States
from ._updater import SlabUpdater

# A slab inherits the tightening of the one before it, relaxed by this factor.
_RELAXATION = 1.5
# The rank at which a source joins the first guess. The sweeps find the rest.
_SOURCE_RANK = 2
# A slab may have this many times the rank of its states, plus the most tensors in its frame.
_RANK_FACTOR = 4
_WIDEST = 24


def _slab_limits(equation: Equation, limits: Sequence[int] | None) -> list[int]:
    """The limits on the d ranks of a slab: by memory, and by the `limits` of its states."""
    shape = (*equation.shape, _WIDEST)
    terms = equation.mass, *equation.operators
    channels = max(part.shape[-1] for a in terms for part in parts(a.tables)) + len(terms) - 1
    cap = rank_limits(TRAIN, shape, None, None, channels, equation.dtype.kind == "c").memory_rank
    if limits is None:
        return [*[cap] * (len(shape) - 2), UNLIMITED]
    return [*(min(_RANK_FACTOR * limit + _WIDEST, cap) for limit in limits), UNLIMITED]


class Demand(NamedTuple):
    """The relative error that a slab may have, and the norm that it refers to."""

    tol: float
    state_norm: float


class Slabs(Driver):
    """The driver for one slab after another, each from the frames of the last.

    Its measure of error is the relative change that is still to come, as the passes predict it.
    """

    # From the mode of time to the first one, and back.
    passes = 2
    # The pairs of passes after which a slab is given up.
    most_rounds = 12

    def __init__(
        self,
        equation: Equation,
        rule: RadauRule,
        limits: Sequence[int] | None,
        rng: np.random.Generator,
        expired: Callable[[], bool],
    ) -> None:
        super().__init__(1.0, StallPolicy(lambda: False))  # Each slab sets its own `tol`.
        self.equation = equation
        self.rule = rule
        self.limits = _slab_limits(equation, limits)
        self.rng = rng
        terms = [scaled.tables for scaled in (equation.mass, *equation.operators)]
        self.family = OperatorFamily(terms, load_kernels(equation.dtype))
        self.solver = LocalSolver(slab_inverses(), False, expired)
        self._roots = np.sqrt(rule.weights)

    def _matrices(self, step: Step, rates: Array) -> Array:
        """The matrices in time that go with M and each A_k."""
        unit = np.eye(len(self._roots))
        derivative = self._roots[:, None] * self.rule.derivative / self._roots
        diagonals = step.length * rates[:, :, None] * unit
        return np.array([derivative - step.length * step.shift * unit, *diagonals])

    def _in_time(self, cores: _cores.Cores, values: Array) -> list[Array]:
        """A tensor times a function with these values at the nodes."""
        return [*cores, (self._roots * values)[:, None, None]]

    def _guess(self, state: States, initial: Array, forces: Array) -> list[Array]:
        """The state at all nodes, in a frame that also sees each source that is switched on."""
        cores = [*state.frame, np.outer(self._roots, initial)[:, :, None]]
        if not forces.any():
            return cores
        trains = [cores]
        for source, force in zip(self.equation.sources, forces):
            ranks = [_SOURCE_RANK] * (len(source) - 1)
            rough = _cores.truncate_back(_cores.Canonical(list(source), [], False), None, ranks)
            # So small a multiple only lends its directions.
            trains.append(self._in_time(rough.forward, 1e-8 * force))
        return _cores.truncate(_cores.add(trains)).cores

    def _begin(self, step: Step, state: States, total: list[Array] | None) -> None:
        """Set up the slab from this state.

        `total` holds the vectors of the w of a conserved total, if there is one.
        """
        equation, rule = self.equation, self.rule
        sector = equation.sector
        state = state if sector is None else state.in_sector(sector)
        rates = equation.rates.at(step.start, step.length, rule.nodes)
        forces = step.length * equation.loads.at(step.start, step.length, rule.nodes)

        # The unit 2^exponent is the larger of the state and of what the sources add.
        levels = [int(state.exponents[0])] if state.coefficients.any() else []
        if forces.any():
            levels.append(equation.load_exponent + math.frexp(np.abs(forces).max())[1])
        self.exponent = max(levels, default=equation.load_exponent)
        self._state_scale = _power(int(state.exponents[0]) - self.exponent)
        self._load_scale = _power(equation.load_exponent - self.exponent)
        forces = self._load_scale * forces

        slopes = self._state_scale * rule.derivative.sum(axis=1)
        tensors = [self._in_time(equation.times_mass(state.cores(0)), slopes)]
        tensors += map(self._in_time, equation.sources, forces)
        initial = self._state_scale * state.coefficients[0]
        guess = self._guess(state, initial, forces)
        operator = self.family.cores(self._matrices(step, rates))
        weights = None if total is None else [*total, self._roots]
        sector = sector and sector.with_mode(len(rule.nodes))
        self.sweep = sweep_with(weights, operator, tensors, guess, self.limits, self.rng, sector)
        self.updater = SlabUpdater(self.solver, 0.0, equation.mass.size, 0.0)
        self.updater.by_residual = equation.has_weightless_parts
        self._stiffness = step.length * equation.stiffness(rates)
        # A source may be balanced by A at once, so the first passes count on little from it.
        self.state_norm = max(norm(initial), np.abs(forces).max(initial=0) / (1 + self._stiffness))

    def solve(
        self,
        step: Step,
        state: States,
        tol: float,
        total: list[Array] | None,
        judge: Callable[[Reduced], Demand | None],
    ) -> bool:
        """Sweep, and return whether the slab is solved: not if it is too long, or the sweeps fail.

        `tol` is the first guess of the accuracy that is needed. After each iteration `judge` gets
        the equation on the frame. It gives the accuracy to go on with; None for too long a step.
        """
        self._begin(step, state, total)
        self.tol = tol
        self.estimates = []
        self.stalls.restart()
        self.tightening = inherited = min(_RELAXATION * self.tightening, 1.0)
        self._judge = judge
        self._is_solved = self.is_too_long = False
        self.run()
        if not self._is_solved:
            # The length of the step was to blame, and not the truncations.
            self.tightening = inherited
        return self._is_solved

    def run_pass(self) -> float:
        """One sweep, and the relative change that it has made."""
        self.updater.cut = self.state_norm * max(self.accuracy(len(self.limits)), EPSILON)
        self.updater.noise = EPSILON * self.state_norm * (len(self._roots) ** 2 + self._stiffness)
        return self.updater.run(self.sweep) / self.state_norm

    def report(self, check: bool) -> float:
        """Have the step judged. That costs little, so it is done after every iteration."""
        self.reduced = self._reduced()
        demand = self._judge(self.reduced)
        if demand is None:
            self.is_too_long = True
            return math.nan
        error = self.expected * self.state_norm + self.updater.unsolved
        if self.is_limited:
            # Without room to grow, the passes settle on the best train of their rank.
            error += math.sqrt(self.sweep.normal_squared) / self.updater.least_gain
        # If X has turned out much smaller than was thought, the truncations were too coarse for it.
        was_too_coarse = self.tol * self.state_norm > 3 * demand.tol * demand.state_norm
        self.tol, self.state_norm = demand
        self.error = error / self.state_norm
        if was_too_coarse:
            return math.nan
        self._is_solved = self.error <= self.tol
        self.stalls.record(self.error)
        return self.error

    @property
    def rounds(self) -> int:
        """The iterations of this slab so far."""
        return len(self.estimates) // self.passes

    @property
    def done(self) -> bool:
        """Whether the slab is solved or given up."""
        return self._is_solved or self.is_too_long or self.rounds == self.most_rounds

    @property
    def is_limited(self) -> bool:
        """Whether a rank is at its limit."""
        return any(core.shape[2] >= limit for core, limit in zip(self.frame, self.limits))

    @property
    def frame(self) -> list[Array]:
        """The cores in space."""
        return self.sweep.cores[:-1]

    def _reduced(self) -> Reduced:
        """The equation on the frame, in units of 2^`exponent`."""
        bond = self.sweep.bonds[-1]
        mass, *matrices = self.family.projections(bond.operators[0])
        vectors = np.array([tensor[: bond.rank, 0] for tensor in bond.tensors])
        try:
            inverse = np.linalg.inv(mass)
        except np.linalg.LinAlgError:
            raise ValueError("mass is singular, but must be positive definite.") from None
        vectors = vectors @ inverse.T
        return Reduced(
            self.equation,
            self.rule,
            inverse @ np.reshape(matrices, (-1, *mass.shape)),
            self._load_scale * vectors[1:],
            self._state_scale * vectors[0],
        )


def _power(exponent: int) -> float:
    """2^exponent. It can be out of range only where it multiplies zero, so it is capped."""
    return 2.0 ** min(exponent, 1000)
