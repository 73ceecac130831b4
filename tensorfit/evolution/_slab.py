"""One step as one linear system, with time as the last mode (Dolgov's tAMEn).

The unknown holds X at the p Radau nodes of the step. With the derivative D on the nodes,

    (M ⊗ D + h Σ A_k ⊗ diag(a_k)) X = M X₀ ⊗ D 1 + h Σ F_j ⊗ f_j.

The values are weighted with the roots of the quadrature weights. Then D has a semidefinite
symmetric part, so for a dissipative or skew A no projection of the system is unstable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, norm
from ..formats import _cores
from ..formats._ranks import UNLIMITED
from ..kernels._backend import Kernels
from ..local._solver import LocalSolver
from ..manifolds._geometry import TRAIN
from ..runs._limits import rank_limits
from ._equation import Equation
from ._family import OperatorFamily
from ._frames import sweep_with
from ._inverses import SlabInverses
from ._radau import RadauRule
from ._reduced import Reduced, Step
from ._states import States
from ._updater import SlabUpdater

# The share of a slab's tolerance that its truncations may use. They are measured in the mean over
# time, and are a few times larger at the end of the step.
_CUT_SHARE = 0.5
# The factor on that share when a slab asks for less truncation, and the one with each new slab.
_TIGHTENING = 0.03
_RELAXATION = 1.5
# The rank at which a source joins the first guess. The sweeps find the rest.
_SOURCE_RANK = 2
# A slab may have this many times the rank of its states, plus the most tensors in its frame.
_RANK_FACTOR = 4
_WIDEST = 24


def slab_limits(equation: Equation, limits: Sequence[int] | None) -> list[int]:
    """The limits on the d ranks of a slab: by memory, and by the `limits` of its states."""
    shape = (*equation.shape, _WIDEST)
    tables = [table for scaled in (equation.mass, *equation.operators) for table in scaled.tables]
    channels = max(table.shape[1] for table in tables) + len(equation.operators)
    cap = rank_limits(TRAIN, shape, None, None, channels, equation.dtype.kind == "c").memory_rank
    if limits is None:
        return [*[cap] * (len(shape) - 2), UNLIMITED]
    return [*(min(_RANK_FACTOR * limit + _WIDEST, cap) for limit in limits), UNLIMITED]


class Slabs:
    """Solves one slab after another, each from the frames of the last."""

    def __init__(
        self,
        equation: Equation,
        rule: RadauRule,
        kernels: Kernels,
        limits: Sequence[int],
        rng: np.random.Generator,
        expired: Callable[[], bool],
    ) -> None:
        self.equation = equation
        self.rule = rule
        self.limits = limits
        self.rng = rng
        terms = [scaled.tables for scaled in (equation.mass, *equation.operators)]
        self.family = OperatorFamily(terms, kernels)
        self._inverses = SlabInverses()
        self.solver = LocalSolver([], False, expired)
        self._strictness = 1.0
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

    def begin(self, step: Step, state: States, tol: float, total: list[Array] | None) -> None:
        """Set up the slab from this state, to be solved to the relative accuracy `tol`.

        `total` holds the vectors of the w of a conserved total, if there is one.
        """
        equation, rule = self.equation, self.rule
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
        kernels = self.family.kernels
        weights = None if total is None else [*total, self._roots]
        self.sweep = sweep_with(
            weights, guess, kernels, [operator], tensors, guess, False, self.limits, self.rng
        )
        self.updater = SlabUpdater(self.solver, 0.0, equation.mass.size, 0.0)
        self._strictness = min(_RELAXATION * self._strictness, 1.0)
        self._stiffness = step.length * equation.stiffness(rates)
        self.solver.inverses = self._inverses(self._stiffness)
        self.rounds = 0
        # A source may be balanced by A at once, so the first passes count on little from it.
        self.aim(tol, max(norm(initial), np.abs(forces).max(initial=0) / (1 + self._stiffness)))

    def aim(self, tol: float, size: float) -> None:
        """Truncate for this relative accuracy in a solution of this norm."""
        self.size = size
        share = max(_CUT_SHARE * self._strictness * tol, EPSILON)
        self.updater.cut = share * size / math.sqrt(len(self.limits))
        self.updater.noise = EPSILON * size * (len(self._roots) ** 2 + self._stiffness)

    def tighten(self) -> bool:
        """Truncate less from now on, if truncation may be what keeps the passes from converging.

        What it drops from a slow mode comes back multiplied by the length of the step.
        """
        cut = self.updater.cut
        is_rounding = cut < 10 * EPSILON * self.size
        if is_rounding or self.is_limited or self.updater.change > cut * (10 + self._stiffness):
            return False
        self._strictness *= _TIGHTENING
        self.updater.cut *= _TIGHTENING
        return True

    def improve(self) -> None:
        """Sweep from the mode of time to the first one, and back."""
        self.updater.run(self.sweep)
        self.updater.run(self.sweep)
        self.rounds += 1

    @property
    def error(self) -> float:
        """The estimate of the relative error that the sweeps and the truncations have left."""
        error = self.updater.error
        if self.is_limited:
            # Without room to grow, the passes settle on the best train of their rank.
            error += math.sqrt(self.sweep.normal_squared) / self.updater.gain
        return error / self.size

    @property
    def is_limited(self) -> bool:
        """Whether a rank is at its limit."""
        return any(core.shape[2] >= limit for core, limit in zip(self.frame, self.limits))

    @property
    def frame(self) -> list[Array]:
        """The cores in space."""
        return self.sweep.cores[:-1]

    def reduced(self) -> Reduced:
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
