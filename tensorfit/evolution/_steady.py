"""A null vector of A, by inverse iteration with a falling shift.

A visit solves with A + s I, which is an implicit Euler step of length 1 / s. Short steps at first
keep the iterate on its way to the state that the flow itself would reach. The last ones are so long
that only a null vector survives them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, norm
from ..formats import _cores
from ..formats._cores import Canonical, Cores
from ..formats._train import TensorTrain
from ..kernels._backend import load_kernels
from ..local._inverses import local_inverses
from ..local._solver import LocalSolver
from ..operators._frobenius import ScaledOperator
from ..operators._operator import TTOperator
from ..operators._residual import residual_norm
from ..operators._system import plain_system
from ..operators._table import identity_table
from ..preconditioners._analysis import Analysis
from ..runs._budget import Budget, OutOfTimeError
from ..runs._reasons import StopReason
from ._equation import product
from ._family import OperatorFamily
from ._frames import sweep_with
from ._invariants import annihilates, overlaps
from ._updater import NullVectorUpdater

# Shifts, relative to the size of A: the first, the largest at which the search may end, and the
# last. With the shift s, a mode that decays at the rate s · tol still shows as a change.
_FIRST_SHIFT = 1e-2
_ENDING_SHIFT = 1e-8
_LAST_SHIFT = 1e-13
# The change per core that a step should make, and the range of the factor on the shift to get it.
# After a longer step, a projection of A may have a false eigenvalue that is nearer to zero.
_WANTED_CHANGE = 0.2
_SHIFT_FACTORS = 1e-3, 4.0
# Until `tol` is near, the truncations may use this share of the estimated error.
_ROUGH_SHARE = 0.003
# The share of `tol` that the truncations may use at first, and the factor by which it falls when
# they hold up the error or the residual.
_CUT_SHARE = 0.2
_TIGHTENING = 0.2
# The search has stalled after this many pairs of passes that neither halve the error nor add rank.
_PATIENCE = 6
# A second search is given up at this multiple of the highest rank of the first, or of the next
# number. A test must not cost far more than the result.
_SECOND_RANKS = 2
_LEAST_RANK = 20
# Smaller angles than this cannot be computed from an inner product.
_SAME_ANGLE = 1e-6
# An eigenvalue counts as nonzero from this many times its error.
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


def _next_shift(shift: float, change: float) -> float:
    """The shift after a pass that changed each core by about this much."""
    factor = float(np.clip((change / _WANTED_CHANGE) ** 2, *_SHIFT_FACTORS))
    return float(np.clip(factor * shift, _LAST_SHIFT, 1.0))


class NullSearch:
    """Searches for null vectors of a nonzero operator, within the rank `limits`."""

    def __init__(
        self,
        operator: ScaledOperator,
        weights: Sequence[Array],
        dtype: Any,
        limits: Sequence[int],
        rng: np.random.Generator,
        budget: Budget,
    ) -> None:
        # A generator and minus a generator have the same steady state; the shift needs the latter.
        analysis = Analysis(operator)
        self.sign = analysis.sign
        self.operator = analysis.operator
        self.limits = limits
        self.rng = rng
        self.budget = budget
        shape = [table.size for table in operator.tables]
        kernels = load_kernels(dtype, budget.remaining())
        self.family = OperatorFamily(
            [self.operator.tables, list(map(identity_table, shape))], kernels
        )
        inverses = local_inverses(None)
        self.solver = LocalSolver(inverses, operator.hermitian, budget.expired)
        self._highest_rank = _LEAST_RANK
        self._total = None
        if annihilates(operator, weights):
            self._total = [*(vector.conj() / norm(vector) for vector in weights), np.ones(1)]
        unscaled = TTOperator._from_parts(operator.tables)
        self._system = plain_system(unscaled, TensorTrain.zeros(shape))

    def _pair_of_passes(
        self, cores: Cores, shift: float, updater: NullVectorUpdater, total: list[Array] | None
    ) -> Cores:
        """The cores after two passes. They end in a mode of size one, which holds the shift."""
        operator = self.family.cores(np.array([1, shift * self.operator.size]).reshape(2, 1, 1))
        limits = [*self.limits, 1]
        sweep = sweep_with(
            total, cores, self.family.kernels, [operator], [], cores, False, limits, self.rng
        )
        updater.run(sweep)
        updater.run(sweep)
        return sweep.cores

    def _slow_rate(self, cores: Cores) -> float:
        """How fast A changes a tilted X, over the size of A. It is a rate of the smooth modes."""
        rates = [1.0]
        for mode in {0, len(cores) // 2, len(cores) - 1}:
            tilted = list(cores)
            tilted[mode] = cores[mode] * np.linspace(1, 2, len(cores[mode]))[:, None, None]
            image = math.ldexp(*_cores.scaled_norm(product(self.operator.tables, tilted)))
            rates.append(image / self.operator.size)
        return min(rate for rate in rates if rate > _NO_TILT)

    def _judged(self, cores: Cores, updater: NullVectorUpdater, tol: float) -> Found:
        """The iterate without the directions that enrichment added in vain, and what it is."""
        train = Canonical(_closed(cores), [], False)
        train = _cores.truncate_back(train, [updater.cut] * len(self.limits), self.limits)
        tensor = TensorTrain._from_canonical(train.scaled(1 / train.norm))
        size = self.operator.size
        residual = residual_norm(self._system, tensor, tol * size / 10) / size
        # On a fine grid the size of A dwarfs the slowest rate, so a small residual proves nothing.
        slices = tensor._slices
        rate = overlaps(slices, product(self.operator.tables, slices)).item() / size
        slow_rate = self._slow_rate(slices)
        doubt = max(tol, updater.error) * slow_rate + 10 * EPSILON
        if abs(rate) > _SURELY * doubt:
            return Found(tensor, residual, updater.error, StopReason.CONVERGED, self.sign * rate)
        is_met = max(residual, updater.error) <= tol
        reason = StopReason.CONVERGED if is_met else StopReason.STALLED
        is_null = is_met or residual <= tol * slow_rate
        return Found(tensor, residual, updater.error, reason, is_null=is_null)

    def _stalled(self, found: Found) -> Found:
        """The result of a search that has given up, with the cause."""
        shape = found.train.shape
        full = TensorTrain._rank_limits(max(self.limits, default=1) + 1, shape) or ()
        ranks = zip(found.train.ranks[1:], self.limits, full)
        if any(limit <= rank < most for rank, limit, most in ranks):
            # At too low a rank, the eigenvalue is that of a projection.
            return found._replace(reason=StopReason.RANK_LIMIT, rate=0.0)
        if found.residual < 1e3 * EPSILON:
            return found._replace(reason=StopReason.ROUNDING_LEVEL)
        return found._replace(reason=StopReason.STALLED)

    def run(self, start: TensorTrain, tol: float, known: Found | None = None) -> Found:
        """Iterate until the estimated error and the true residual are at most `tol`.

        If the iterate comes within 10 `tol` of a `known` result, that is returned.
        """
        size = self.operator.size
        cores: Cores = _cores.orthogonalize([*start._slices, np.ones((1, 1, 1))])[0].cores
        cut = _CUT_SHARE * max(tol, 10 * EPSILON) / math.sqrt(start.ndim)
        updater = NullVectorUpdater(self.solver, cut, size, 10 * EPSILON * size)
        # For a symmetric A the weights are a null vector, which would draw a second search to it.
        total = self._total if known is None else None
        shift = _FIRST_SHIFT
        least_error, most_ranks, waited = math.inf, 0, 0
        for _ in range(self.budget.max_iter):
            # Far from the result, a fine truncation would only keep noise.
            updater.cut = max(cut, _ROUGH_SHARE * min(updater.error, 1) / math.sqrt(start.ndim))
            try:
                cores = self._pair_of_passes(cores, shift, updater, total)
            except OutOfTimeError:
                break
            is_fine = updater.cut <= cut
            rank = max(_cores.bond_ranks(cores))
            if known is None:
                self._highest_rank = max(self._highest_rank, rank)
            elif angle(known.train._slices, _closed(cores)) <= max(10 * tol, _SAME_ANGLE):
                return known
            elif rank > _SECOND_RANKS * self._highest_rank:
                break
            may_end = shift <= _ENDING_SHIFT * (1 + 1e-9)
            shift = _next_shift(shift, updater.change / math.sqrt(start.ndim))
            if not may_end:
                continue
            if is_fine and updater.error <= max(tol, 100 * EPSILON):
                found = self._judged(cores, updater, tol)
                if found.reason is StopReason.CONVERGED:
                    is_limited = self._stalled(found).reason is StopReason.RANK_LIMIT
                    return self._stalled(found) if found.rate and is_limited else found

            ranks = sum(_cores.bond_ranks(cores))
            if tol < updater.error < least_error / 2 or ranks > 1.1 * most_ranks:
                least_error = min(least_error, updater.error)
                most_ranks = max(most_ranks, ranks)
                waited = 0
                continue
            waited += 1
            if waited == _PATIENCE:
                return self._stalled(self._judged(cores, updater, tol))
            if updater.error < 1e3 * cut:
                cut = max(_TIGHTENING * cut, EPSILON)
        reason = StopReason.MAX_TIME if self.budget.expired() else StopReason.MAX_ITER
        return self._judged(cores, updater, tol)._replace(reason=reason, rate=0.0)
