"""The loop above the sweep: regroup, sweep, estimate, check, tighten, stall.

Linear systems, eigenpairs, steady states and time steps all run this loop. Each has an `Updater`
for the local problem, and a measure of its error that is to fall to `tol`. The measure is costly,
so the loop follows an *estimate* that the visits get for free, and *checks* the measure only when
the estimate predicts convergence or has stopped falling.

How `tol` becomes a truncation threshold
----------------------------------------
A sweep truncates at no more than b bonds, and so drops tensors E_1, …, E_b from X. They are
orthogonal, and their images under A are taken as orthogonal too. So if each bond adds at most δ to
the measure, all together add √b δ. The truncations get a share of `tol`, and the rest is left to
the local solves and to the rounding of the result. That gives each bond the `accuracy`

    δ = share · tightening · tol / √b.

If the measure is the error of X, a bond drops singular values up to the norm δ. If it is a
residual, a bond drops directions while ‖A E‖ ≤ δ, as the frames and the samples estimate it. The
ratio ‖A E‖ / ‖E‖ at the cut is the *gain* of the bond, and a later rounding drops δ / gain.

δ is relative, and each updater multiplies it by its own unit: the part of ‖F‖ = 1 between the
frames, the scale of the eigenvalues, or ‖X‖. A time step has its share of the user's `tol`.

The images need not be orthogonal, and the next cores change the frames. So a check may find the
measure above `tol` although the sweeps have nothing left to do. `tightening` starts at one, and is
then lowered in the ratio of that miss.
"""

from __future__ import annotations

import math

from .._linalg import EPSILON, NOISE
from ..formats._cores import bond_ranks
from ..runs._stalls import StallPolicy
from ._alternation import Sweep

# The share of `tol` for the truncations of a sweep. More saves rank, and fails more checks.
_TRUNCATION_SHARE = 0.45
# An error that is only estimated aims at this share of `tol`, so that the check is likely to pass.
AIM = 0.7
# The rounding gets at least this share.
_LEAST_ROUNDING_SHARE = 0.25
# Each visit lowers the residual of its core by this factor. The next cores change the frames, so
# more would be undone; less takes more sweeps.
REDUCTION = 0.05
# The next pass is never expected to leave less than this share of the estimate.
_BEST_TREND = 0.1
# An iteration is slow if two passes leave more than this share of the estimate, while the ranks
# grow by less than the factor below. So little growth may only be following noise.
_SLOW_SHARE = 0.5
_SLOW_GROWTH = 1.1
# One check may mislead, so it lowers `tightening` at most tenfold.
_LEAST_FACTOR = 0.1


class Driver:
    """Iterates a sweep to `tol`. A subclass sets `sweep`, and fills in the hooks."""

    sweep: Sweep
    # The passes over the cores in one iteration.
    passes = 1

    def __init__(self, tol: float, stalls: StallPolicy) -> None:
        self.tol = tol
        self.stalls = stalls
        self.tightening = 1.0
        # Whether the last pass truncated at δ, and not at something coarser.
        self.follows_tol = True
        # For each pass, the error that its visits met.
        self.estimates: list[float] = []
        # The estimate of the latest iteration that was slow.
        self._slow_at = math.inf

    def run(self) -> bool:
        """Iterate until `done`. Returns whether a stall came first."""
        while not self.done:
            if self.step():
                return True
        return False

    def step(self) -> bool:
        """One iteration. Returns whether it shows a stall."""
        self.prepare()
        before = self.earlier_rank_sum()
        for _ in range(self.passes):
            self.estimates.append(self.run_pass())
        rank_ratio = sum(self.ranks, 1) / before

        is_slow = self._stays_slow(rank_ratio)
        error = self.report(self.may_converge or is_slow)
        if self.done or math.isnan(error):
            return False

        if self.stalls.is_stalled(rank_ratio > 1, self.is_limited):
            return True
        is_stuck = is_slow and rank_ratio <= 1
        # While the ranks grow, it is their lack that the estimate has underrated.
        is_misled = self.may_converge and self.estimates[-1] < error and rank_ratio < _SLOW_GROWTH
        if error > self.tol and self.follows_tol and (is_stuck or is_misled):
            # The truncations, not the iteration, hold the error up.
            self.tightening *= max(AIM * self.tol / error, _LEAST_FACTOR)
        return False

    def _stays_slow(self, rank_ratio: float) -> bool:
        """Whether this iteration is slow, and little was won since the last one that was.

        Hard problems advance by fits and starts, and a pause between two gains needs no check.
        """
        estimate = self.estimates[-1]
        # The estimate depends on the direction, so passes in the same one are compared.
        has_levelled = len(self.estimates) > 2 and estimate > _SLOW_SHARE * self.estimates[-3]
        if not has_levelled or rank_ratio >= _SLOW_GROWTH:
            return False
        earlier, self._slow_at = self._slow_at, estimate
        return estimate > _SLOW_SHARE * earlier

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks between the cores of the sweep, in the order of the modes."""
        return bond_ranks(self.sweep.cores)[:: -1 if self.sweep.mirrored else 1]

    @property
    def gains(self) -> list[float]:
        """The gains at those bonds; zero where no truncation has measured one."""
        return [bond.gain for bond in self.sweep.bonds[1:]][:: -1 if self.sweep.mirrored else 1]

    @property
    def trend(self) -> float:
        """The share of the error that a pass is expected to leave."""
        *earlier, latest = self.estimates[-2:] or [math.inf]
        return min(max(latest / earlier[0] if earlier and earlier[0] else 0.0, _BEST_TREND), 1.0)

    @property
    def expected(self) -> float:
        """The error that the last pass has left: the one that it met, continued by the trend."""
        return self.estimates[-1] * self.trend if self.estimates else math.inf

    @property
    def may_converge(self) -> bool:
        """Whether a check could find `tol` met."""
        return self.expected <= max(self.tol, NOISE)

    def accuracy(self, bonds: int) -> float:
        """δ, for this many bonds. Below the rounding level, the frames would grow by noise."""
        return _TRUNCATION_SHARE * self.tightening * max(self.tol, EPSILON) / math.sqrt(bonds)

    def rounding_accuracy(self, bonds: int) -> float:
        """δ for the rounding of an iterate. It gets what the sweeps are expected to leave."""
        used = min(self.expected / (self.tightening * max(self.tol, EPSILON)), 1.0)
        share = math.sqrt(max(AIM**2 - used**2, _LEAST_ROUNDING_SHARE**2))
        return self.accuracy(bonds) * share / _TRUNCATION_SHARE

    # The hooks.

    def prepare(self) -> None:
        """Set the sweep up anew, if its groups of modes or its operator have changed."""

    def earlier_rank_sum(self) -> int:
        """One more than the sum of the ranks that the next iteration's are compared with."""
        return sum(self.ranks, 1)

    def run_pass(self) -> float:
        """Run the sweep once, and return an estimate of the error that its visits met."""
        raise NotImplementedError

    def report(self, check: bool) -> float:
        """Record the iterate. If asked to `check`, add its error to `stalls` and return it.

        NaN stands for an error that was not measured.
        """
        raise NotImplementedError

    @property
    def done(self) -> bool:
        """Whether `tol` is met, or there is another reason to stop."""
        raise NotImplementedError

    @property
    def is_limited(self) -> bool:
        """Whether a limit holds a rank back."""
        raise NotImplementedError
