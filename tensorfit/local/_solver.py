"""The linear system of one core: which method solves it, by what each has achieved so far.

A dense factorization competes with Krylov iterations under each preconditioner. The work of an
iteration is forecast from the steps per digit that it last took, in this mode or else in any. The
cheapest method goes first, and runs only until it has cost a little more than the next would. So a
poor choice wastes a bounded share of the work, and is remembered.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import OPERATION_NOISE, least_squares, norm
from ._direct import factorization_work, factorize
from ._inverses import Inverse, LocalInverse
from ._krylov import KrylovResult, conjugate_gradients, gmres
from ._single import SingleProduct, pays_in_single, single_noise, through_double, to_single
from ._site import Site
from ._work import basis_work, product_work

# An exact solve saves later sweeps and rank, so its cost counts with this weight only.
_EXACT_WEIGHT = 0.6
# The most unknowns of a singular system to solve by least squares.
_LEAST_SQUARES_UNKNOWNS = 1000
# An iteration may cost this many times the forecast of the next method before it is given up.
_PATIENCE = 1.5
# The fewest and the most steps that an iteration is given. The frames change anyway, so work
# beyond the latter is better spent on another sweep.
_MIN_STEPS = 4
MAX_STEPS = 200
# A forecast counts at most this many vectors in the basis of GMRES, since long solves restart.
_FORECAST_VECTORS = 30
# The most iterations that one system is given.
_ATTEMPTS = 5
# An iteration that was cut short is put down as needing at most this many times its steps for a
# digit: Krylov methods often stand still before they converge.
_UNFINISHED = 4
# The steps per digit of a preconditioner that broke down.
_BROKEN_DOWN = 1e4
# The share of the target that the errors of products in single precision may take.
_NOISE_SHARE = 0.5


class LocalSystem(NamedTuple):
    """B y = `residual`, of norm `residual_norm`, for the correction y to `core`."""

    site: Site
    core: Array
    residual: Array
    residual_norm: float


class _Forecast(NamedTuple):
    """The work of a method, of its set-up and of a step. Without `inverse` it is direct."""

    work: float
    build_work: float
    step_work: float
    inverse: LocalInverse | None


class LocalSolver:
    """Solves the systems of one core after another, and learns from each."""

    def __init__(
        self, inverses: Sequence[LocalInverse], hermitian: bool, expired: Callable[[], bool]
    ) -> None:
        self.inverses = inverses
        self.expired = expired
        # Whether B is Hermitian and has shown no negative curvature yet.
        self.definite = hermitian
        # Whether some B was singular to working precision.
        self.singular = False
        # The Krylov steps so far.
        self.steps = 0
        # The residual that the latest solve left.
        self.reached = 0.0
        # The norm of the latest correction over that of its residual.
        self._response = 1.0
        # Whether single precision was exact enough when last it would have paid.
        self._is_single = True
        # The nominal work of the solves in each mode.
        self.work: defaultdict[int, float] = defaultdict(float)
        # The most that all of `work` may come to. Beyond it, systems are left as they are.
        self.allowance = math.inf
        # The steps per digit of each preconditioner: at its last use in each mode, and lately.
        self._rates: dict[tuple[LocalInverse, int], float] = {}
        self._lately: dict[LocalInverse, float] = {}

    def forget_modes(self) -> None:
        """Forget the measured rates, since the modes have been regrouped."""
        self._rates.clear()
        self._lately.clear()

    def _rate(self, inverse: LocalInverse, mode: int) -> float:
        lately = self._lately.get(inverse, inverse.prior_rate)
        own = self._rates.get((inverse, mode), lately)
        # Systems get harder as the ranks grow, which the other modes have shown since.
        return max(own, math.sqrt(own * lately))

    def _remember(self, inverse: LocalInverse, mode: int, rate: float) -> None:
        self._rates[inverse, mode] = rate
        # Modes differ, so one of them counts half.
        self._lately[inverse] = math.sqrt(rate * self._lately.get(inverse, inverse.prior_rate))

    def _forecasts(self, site: Site, digits: float) -> list[_Forecast]:
        """The methods, the cheapest first."""
        operator, forecasts = site.operator, []
        product = product_work(operator, in_single=self._is_single and pays_in_single(operator))
        direct = factorization_work(operator, self.definite)
        if direct < math.inf:
            forecasts.append(_Forecast(_EXACT_WEIGHT * direct, direct, 0.0, None))
            if _EXACT_WEIGHT * direct <= _MIN_STEPS * product:
                return forecasts
        for inverse in self.inverses:
            # Others would need GMRES in place of CG. But the first may be the user's, so it stays.
            if self.definite and not inverse.hermitian and inverse is not self.inverses[0]:
                continue
            build, apply = inverse.work(operator)
            steps = max(self._rate(inverse, site.mode) * digits, 1)
            if build == math.inf:
                continue
            step = product + apply
            if not self.definite:
                step += basis_work(operator, min(steps, _FORECAST_VECTORS) / 2)
            forecasts.append(_Forecast(build + steps * step, build, step, inverse))
        return sorted(forecasts, key=attrgetter("work"))

    def _work_left(self) -> float:
        return math.inf if self.allowance == math.inf else self.allowance - sum(self.work.values())

    def solve(self, system: LocalSystem, target: float) -> tuple[Array, Inverse | None]:
        """The core with a residual of about `target`, and the map that stood in for B⁻¹, if any."""
        mode = system.site.mode
        core, precondition = system.core, None
        for _ in range(_ATTEMPTS):
            if (left := self._work_left()) <= 0:
                break
            best, *rivals = self._forecasts(system.site, math.log10(system.residual_norm / target))
            self.work[mode] += best.build_work
            if best.inverse is None:
                return self._solve_directly(system)
            affordable = (
                min(_PATIENCE * rivals[0].work if rivals else math.inf, left) / best.step_work
            )
            allowed = int(min(max(affordable, _MIN_STEPS), MAX_STEPS))
            result, precondition = self._run_krylov(system, best.inverse, target, allowed)
            self.work[mode] += result.steps * best.step_work
            self.reached = result.residual_norm
            core = system.core + result.solution
            has_done_enough = (
                allowed == MAX_STEPS and result.residual_norm < system.residual_norm / 2
            )
            if result.residual_norm <= target or has_done_enough or self.expired():
                break
            residual, size, _ = system.site.operator.residual(result.solution, system.residual)
            if size <= target:
                break
            system = system._replace(core=core, residual=residual, residual_norm=size)
        return core, precondition

    def _single_product(self, system: LocalSystem, target: float) -> SingleProduct | None:
        """B in single precision, if that is faster, and was exact enough for the latest solve."""
        operator = system.site.operator
        if not pays_in_single(operator):
            return None
        noise = single_noise(operator)
        # The next correction may be some times longer, and a solve in vain costs what two save.
        self._is_single = 3 * noise * self._response * system.residual_norm < _NOISE_SHARE * target
        return SingleProduct(operator, noise) if self._is_single else None

    def _iterate_in_single(
        self,
        system: LocalSystem,
        inverse: Inverse | None,
        uses_cg: bool,
        target: float,
        max_steps: int,
    ) -> KrylovResult | None:
        """`_iterate` in single precision; None if that is, or turns out to be, too inexact."""
        if (single := self._single_product(system, target)) is None:
            return None
        size, dtype = system.residual_norm, system.residual.dtype
        precondition = inverse and (inverse.in_single or through_double(inverse.apply, dtype))
        arguments = precondition, to_single(system.residual / size), target / size, max_steps
        result = (conjugate_gradients if uses_cg else gmres)(single, *arguments, self.expired)
        solution = np.multiply(result.solution, size, dtype=dtype)
        # Rounding errors can also feign a curvature that is not positive.
        is_sound = not (result.indefinite or result.singular)
        if is_sound and single.noise * norm(solution) < _NOISE_SHARE * target:
            return KrylovResult(solution, size * float(result.residual_norm), result.steps)
        return None

    def _iterate(
        self,
        system: LocalSystem,
        inverse: Inverse | None,
        hermitian: bool,
        target: float,
        max_steps: int,
    ) -> KrylovResult:
        """CG if B is definite and the preconditioner `hermitian`, and else GMRES."""
        operator, uses_cg = system.site.operator, self.definite and hermitian
        if result := self._iterate_in_single(system, inverse, uses_cg, target, max_steps):
            return result
        arguments = inverse and inverse.apply, system.residual, target, max_steps, self.expired
        if uses_cg:
            result = conjugate_gradients(operator, *arguments)
            self.definite = not result.indefinite
            if not (result.indefinite or result.singular):
                return result
        return gmres(operator, *arguments)

    def _run_krylov(
        self, system: LocalSystem, inverse: LocalInverse, target: float, max_steps: int
    ) -> tuple[KrylovResult, Inverse | None]:
        """One Krylov iteration, and its preconditioner. How it went is remembered."""
        site, core, _, size = system
        result, built = None, None
        # Blocks are factorized without pivoting, and eigenvectors may be dependent.
        with np.errstate(all="ignore"):
            try:
                built = inverse.build(site, core)
                result = self._iterate(system, built, inverse.hermitian, target, max_steps)
            except np.linalg.LinAlgError:
                result = None
        if result is None or not math.isfinite(result.residual_norm):
            self._remember(inverse, site.mode, _BROKEN_DOWN)
            return KrylovResult(np.zeros_like(core), size, 0), None
        self.steps += result.steps
        self._response = norm(result.solution) / size
        self._remember(inverse, site.mode, _steps_per_digit(result, size, target, max_steps))
        return result, built

    def _solve_directly(self, system: LocalSystem) -> tuple[Array, Inverse | None]:
        operator, core, residual = system.site.operator, system.core, system.residual
        self.reached = 0.0
        factors = factorize(operator, self.definite)
        if factors.pivot_ratio > OPERATION_NOISE:
            self.definite = factors.definite
            return core + factors.solve(residual), Inverse(factors.solve)
        self.singular = True
        if operator.unknowns > _LEAST_SQUARES_UNKNOWNS:
            return core, None
        correction = least_squares(operator.to_dense(), residual.ravel(), 4 * OPERATION_NOISE)
        return core + correction.reshape(core.shape), None

    def approximate_inverse(self, site: Site, core: Array) -> Inverse | None:
        """The map that would stand in for B⁻¹ in a solve at this site."""
        inverse = self._forecasts(site, 1.0)[0].inverse
        if inverse is None:
            factors = factorize(site.operator, self.definite)
            return Inverse(factors.solve) if factors.pivot_ratio > OPERATION_NOISE else None
        with np.errstate(all="ignore"):
            try:
                return inverse.build(site, core)
            except np.linalg.LinAlgError:
                return None


def _steps_per_digit(result: KrylovResult, size: float, target: float, max_steps: int) -> float:
    """The rate of an iteration that began at a residual of norm `size`."""
    # A lucky last step says little about the next solve.
    reached = max(result.residual_norm, target / 10)
    rate = max(result.steps, 1) / math.log10(size / reached) if reached < size else _BROKEN_DOWN
    was_cut_short = result.residual_norm > target and result.steps == max_steps
    return min(rate, _UNFINISHED * result.steps if was_cut_short else _BROKEN_DOWN)
