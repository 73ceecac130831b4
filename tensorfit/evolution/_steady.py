"""A null vector of A, by inverse iteration with a falling shift.

A visit solves with A + s I, which is an implicit Euler step of length 1 / s. Short steps at first
keep the iterate on its way to the state that the flow itself would reach. The last ones are so long
that only a null vector survives them.

Two things can mislead it. A projection of A may have a false eigenvalue near zero, which a long
step jumps to: such a step is taken back. And the iterates may settle on what the truncations
allow: a result must therefore agree with one from coarser truncations.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, norm
from ..formats import _cores
from ..formats._cores import Cores, overlaps
from ..formats._ranks import at_limit
from ..formats._train import TensorTrain
from ..kernels._backend import load_kernels
from ..local._inverses import local_inverses
from ..local._solver import LocalSolver
from ..manifolds._geometry import TRAIN
from ..operators._application import product
from ..operators._dense_tables import mode_sizes
from ..operators._frobenius import ScaledOperator
from ..operators._operator import TTOperator
from ..operators._residual import residual_norm
from ..operators._system import plain_system
from ..operators._table import identity_table
from ..preconditioners._analysis import Analysis
from ..runs._budget import Budget
from ..runs._limits import rank_limits
from ..runs._reasons import StopReason
from ..runs._stalls import ROUNDING_MARGIN, StallPolicy
from ..sweeps._driver import Driver
from ..sweeps._grouping import merged_at_once
from ..sweeps._groups import merge, merge_vectors, unmerge
from ._family import OperatorFamily
from ._frames import sweep_with
from ._invariants import annihilates, total_is_noise
from ._sectors import common_sector
from ._updater import NullVectorUpdater

# Shifts, relative to the size of A: the first, the largest at which the search may end, and the
# last. With the shift s, a mode that decays at the rate s · tol still shows as a change.
_FIRST_SHIFT = 1e-2
_ENDING_SHIFT = 1e-8
_LAST_SHIFT = 1e-13
# The most to which a step that is taken back may raise those two.
_SAFEST_SHIFT = 1e-4
# The change per core that a step should make, and the range of the factor on the shift to get it.
# After a longer step, a projection of A may have a false eigenvalue that is nearer to zero.
_WANTED_CHANGE = 0.2
_SHIFT_FACTORS = 1e-3, 4.0
# Until `tol` is near, the truncations may use this share of the estimated error.
_ROUGH_SHARE = 0.003
# The factor between the truncations of two results that are compared.
_REFINEMENT = 0.1
# Smaller angles than this cannot be computed from an inner product.
_SAME_ANGLE = 1e-6
# A value counts as above another, or above its own error, from this factor on.
_SURELY = 10
# A tilt whose rate is below this share of the size of A has left X as it was: a point mass.
_NO_TILT = 1e-9


class Found(NamedTuple):
    """The result of a search: X with norm one, and its true residual and estimated error.

    If X is the slowest mode but no null vector, `rate` is its eigenvalue over the size of A.
    """

    train: TensorTrain
    residual: float
    error: float
    reason: StopReason
    rate: complex = 0.0
    # Whether A X is small beside the rates of the smooth modes too, whatever ended the search.
    is_null: bool = False


def angle(first: Cores, second: Cores) -> float:
    """The sine of the angle between two trains of norm one, down to 1e-8."""
    return math.sqrt(max(1 - abs(overlaps(first, second).item()) ** 2, 0.0))


def _closed(cores: Cores) -> list[Array]:
    """A train without its last mode, which has size one."""
    return [*cores[:-2], _cores.times(cores[-2], cores[-1][0])]


def _next_shift(shift: float, change: float, least: float) -> float:
    """The shift after a pass that changed each core by about this much."""
    factor = float(np.clip((change / _WANTED_CHANGE) ** 2, *_SHIFT_FACTORS))
    return float(np.clip(factor * shift, least, 1.0))


class NullProblem:
    """A X = 0 for a nonzero operator, within the rank `limits`. It serves several searches.

    The sweeps run on `groups` of modes, and one more mode of size one that holds the shift.
    """

    def __init__(
        self,
        operator: ScaledOperator,
        weights: Sequence[Array],
        dtype: Any,
        limits: Sequence[int],
        rng: np.random.Generator,
        budget: Budget,
        x0: TensorTrain | None,
    ) -> None:
        # A generator and minus a generator have the same steady state; the shift needs the latter.
        analysis = Analysis(operator)
        self.sign = analysis.sign
        self.operator = analysis.operator
        self.weights = weights
        self.shape = mode_sizes(operator.tables)
        self.limits = limits
        self.rng = rng
        self.budget = budget
        self.groups, (merged,), self.sizes, own = merged_at_once([self.operator], limits)
        channels = max(table.shape[1] for table in merged.tables) + 1
        self.merged_limits = rank_limits(TRAIN, self.sizes, None, own, channels).ranks
        terms = [merged.tables, list(map(identity_table, self.sizes))]
        self.family = OperatorFamily(terms, load_kernels(dtype))
        self.solver = LocalSolver(local_inverses(), operator.hermitian, budget.expired)
        # The sector of a given start, in the user's modes.
        self.sector = None if x0 is None else common_sector([operator], [x0._slices])
        self.total = None
        if annihilates(operator, weights):
            units = [vector.conj() / norm(vector) for vector in weights]
            self.total = [*merge_vectors(units, self.groups), np.ones(1)]

    def _slow_rate(self, cores: Cores) -> float:
        """How fast A changes a tilted X, over the size of A. It is a rate of the smooth modes."""
        rates = [1.0]
        for mode in {0, len(cores) // 2, len(cores) - 1}:
            tilted = list(cores)
            tilted[mode] = cores[mode] * np.linspace(1, 2, len(cores[mode]))[:, None, None]
            image = math.ldexp(*_cores.scaled_norm(product(self.operator.tables, tilted)))
            rates.append(image / self.operator.size)
        return min(rate for rate in rates if rate > _NO_TILT)

    def residual(self, tensor: TensorTrain, guess: float) -> float:
        """‖A X‖ over the size of A, for an X of norm one."""
        zero, size = TensorTrain.zeros(self.shape), self.operator.size
        system = plain_system(TTOperator._from_parts(self.operator.tables), zero)
        return residual_norm(system, tensor, guess * size) / size

    def normalized(self, tensor: TensorTrain) -> TensorTrain | None:
        """X with the weighted sum one; None if that sum is zero."""
        if total_is_noise(self.weights, tensor._slices):
            return None
        weights = [vector.conj()[:, None, None] for vector in self.weights]
        total, exponent = _cores.scaled_inner(weights, tensor._slices)
        return tensor._scaled(1 / total, -exponent)

    def judged(self, tensor: TensorTrain, error: float, tol: float) -> Found:
        """Whether an iterate with this estimated `error` is a null vector or another mode."""
        size, slices = self.operator.size, tensor._slices
        residual = self.residual(tensor, tol / 10)
        # On a fine grid the size of A dwarfs the slowest rate, so a small residual proves nothing.
        rate = overlaps(slices, product(self.operator.tables, slices)).item() / size
        slow_rate = self._slow_rate(slices)
        rate_error = max(tol, error) * slow_rate + 10 * EPSILON
        if abs(rate) > _SURELY * rate_error:
            return Found(tensor, residual, error, StopReason.CONVERGED, self.sign * rate)
        is_met = max(residual, error) <= tol
        reason = StopReason.CONVERGED if is_met else StopReason.STALLED
        return Found(tensor, residual, error, reason, is_null=is_met or residual <= tol * slow_rate)


class NullSearch(Driver):
    """The driver for a null vector. Its measure is the larger of the true residual and the error.

    A search that tests a `known` result ends once it comes within 10 `tol` of that, or passes the
    rank `most_rank`.
    """

    passes = 2

    def __init__(
        self,
        problem: NullProblem,
        start: TensorTrain,
        tol: float,
        known: Found | None = None,
        most_rank: float = math.inf,
    ) -> None:
        super().__init__(tol, StallPolicy(lambda: self._measure < ROUNDING_MARGIN * EPSILON))
        self.problem = problem
        self.known = known
        self.most_rank = most_rank
        size = problem.operator.size
        self.updater = NullVectorUpdater(problem.solver, 0.0, size, 10 * EPSILON * size)
        train = _cores.orthogonalize([*start._slices, np.ones((1, 1, 1))])[0]
        merged = [*merge(train.cores[:-1], problem.groups), train.cores[-1]]
        # The iterate after the last whole iteration, and the estimate of its error. The start has
        # the type of the kernels too, as it is the result if the time runs out at once.
        self.cores: Cores = [core.astype(problem.family.kernels.dtype) for core in merged]
        self.error = self._measure = math.inf
        self.highest_rank = 1
        self.found: Found | None = None
        self._shift, self._least_shift = _FIRST_SHIFT, _LAST_SHIFT
        self._least_gain = size
        # The latest iterate for each threshold of the truncations.
        self._iterates: dict[float, Cores] = {}

    @property
    def _cut(self) -> float:
        """The norm that one bond of the result may drop."""
        return max(self.accuracy(len(self.problem.shape)), EPSILON)

    def prepare(self) -> None:
        """Set the sweep up for the next shift."""
        problem, cores = self.problem, self.cores
        # Far from the result, a fine truncation would only keep noise.
        rough = _ROUGH_SHARE * min(self.error, 1) / math.sqrt(len(problem.shape))
        self.updater.cut = max(self._cut, rough)
        shift = self._shift * problem.operator.size
        operator = problem.family.cores(np.array([1, shift]).reshape(2, 1, 1))
        # For a symmetric A the weights are a null vector, which would draw a second search to it.
        total = problem.total if self.known is None else None
        limits = [*problem.merged_limits, 1]
        sector = problem.sector and problem.sector.on_groups(problem.groups).with_mode(1)
        self.sweep = sweep_with(total, operator, [], cores, limits, problem.rng, sector)

    def run_pass(self) -> float:
        """One sweep, and the change that it has made."""
        return self.updater.run(self.sweep)

    def _has_strayed(self) -> bool:
        """Whether the passes have raised the residual. A move along a slow eigenvector does not."""
        before, after = (
            self.problem.residual(self.train(cores), 0.1)
            for cores in (self.cores, self.sweep.cores)
        )
        return after > _SURELY * before

    def _is_confirmed(self, train: TensorTrain) -> bool:
        """Whether a result agrees with a coarser iterate. If not, the truncations become finer.

        A slow eigenvector magnifies what they drop, and so does the division by the sum.
        """
        problem, cut = self.problem, self.updater.cut
        coarser = [own for own in self._iterates if _REFINEMENT * own >= cut * (1 - 1e-9)]
        fine = problem.normalized(train)
        if fine is None or cut <= EPSILON / _REFINEMENT:
            return True
        coarse = problem.normalized(self.train(self._iterates[min(coarser)])) if coarser else None
        # The difference is the error of the coarser one.
        if (
            coarse is not None
            and _REFINEMENT * _cores.distance(fine._slices, coarse._slices) <= self.tol / 4
        ):
            return True
        self.tightening *= _REFINEMENT
        self.stalls.restart()
        return False

    def report(self, check: bool) -> float:
        """Choose the next shift. Once the steps are long enough to end at, measure the error."""
        problem, updater = self.problem, self.updater
        error = self.expected + updater.unsolved
        safer = self._shift / math.sqrt(_SHIFT_FACTORS[0])
        if safer <= _SAFEST_SHIFT and error > _SURELY * self.error and self._has_strayed():
            self._shift = self._least_shift = safer
            updater.least_gain = self._least_gain
            del self.estimates[-self.passes :]
            self.stalls.record(self._measure)
            return math.nan
        self.cores, self.error, self._least_gain = self.sweep.cores, error, updater.least_gain
        self._iterates[updater.cut] = self.cores
        self.highest_rank = max(self.highest_rank, *self.ranks)
        if self.known is not None:
            known = merge(self.known.train._slices, problem.groups)
            if angle(known, _closed(self.cores)) <= max(10 * self.tol, _SAME_ANGLE):
                self.found = self.known
        may_end = self._shift <= max(_ENDING_SHIFT, self._least_shift) * (1 + 1e-9)
        change = updater.change / math.sqrt(len(problem.groups))
        self._shift = _next_shift(self._shift, change, self._least_shift)
        if self.found is not None or not may_end:
            return math.nan

        self._measure = self.error
        if updater.cut <= self._cut and self.error <= max(self.tol, ROUNDING_MARGIN * EPSILON):
            found = self.judged()
            self._measure = max(self.error, found.residual)
            if found.reason is StopReason.CONVERGED:
                if found.rate:
                    self.found = self._diagnosed(found)
                elif self.known is not None or self._is_confirmed(found.train):
                    self.found = found
        self.stalls.record(self._measure)
        return self._measure

    @property
    def done(self) -> bool:
        """Whether there is a result, or the iterations or the rank have run out."""
        is_spent = len(self.estimates) >= self.passes * self.problem.budget.max_iter
        return self.found is not None or is_spent or self.highest_rank > self.most_rank

    @property
    def is_limited(self) -> bool:
        """Whether a rank of the sweep is at its limit."""
        return at_limit(self.ranks, self.problem.merged_limits, self.problem.sizes)

    def train(self, cores: Cores | None = None) -> TensorTrain:
        """The last iterate, or these cores, without what enrichment has added in vain."""
        problem, cores = self.problem, _closed(cores or self.cores)
        cuts = [max(self.updater.cut, self._cut)] * len(problem.limits)
        train = unmerge(problem.family.kernels, cores, False, problem.shape, cuts, problem.limits)
        return TensorTrain._from_canonical(train.scaled(1 / train.norm))

    def judged(self) -> Found:
        """The last iterate, checked."""
        return self.problem.judged(self.train(), self.error, self.tol)

    def search(self) -> Found:
        """Iterate until the estimated error and the true residual are at most `tol`."""
        has_stalled = self.run()
        if self.found is not None:
            return self.found
        found = self.judged()
        if not has_stalled:
            return found._replace(reason=StopReason.MAX_ITER, rate=0.0)
        is_noise = found.residual < 10 * ROUNDING_MARGIN * EPSILON
        reason = StopReason.ROUNDING_LEVEL if is_noise else StopReason.STALLED
        return self._diagnosed(found._replace(reason=reason))

    def _diagnosed(self, found: Found) -> Found:
        """Blame the limit if it binds. At too low a rank, an eigenvalue is that of a projection."""
        if at_limit(found.train.ranks[1:], self.problem.limits, self.problem.shape):
            return found._replace(reason=StopReason.RANK_LIMIT, rate=0.0)
        return found
