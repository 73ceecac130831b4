"""One pass of projector splitting, which follows X′ = P (F − A X) for the tangent projector P.

P is a sum: the projectors on each core between its frames, less those on each bond. So a visit
moves its core forwards in time, splits it, and moves the bond's matrix backwards (Lubich, Oseledets
and Vandereycken, *Time integration of tensor trains*; in physics, TDVP). There and back, two passes
are a step of second order, and are exact for a Kronecker sum.

What P leaves out, (I − P) (F − A X), is the residual that the sweep samples at each bond. Its
directions join the frames with zero weight, and the next cores flow into them. So the ranks grow
wherever A leads, however far apart the modes of a term are. The rest is the projection's error.

Where a frame spans all that it could, a core and a bond beside it have the same projector. Their
moves would cancel, and both are left out.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, LinearMap, norm, row_norms, truncation_rank
from ..formats._cores import unfold
from ..kernels._backend import Kernels
from ..local._exponential import Flow
from ..local._site import Bond, Site
from ..sweeps._alternation import Sweep, Update
from ..sweeps._enrichment import SPARE_SAMPLES
from ..sweeps._sector import split_blocks

# The share of a bond's accuracy for the directions that it leaves out, and for each exponential.
_LEFT_OUT, EXPONENTIAL_SHARE = 0.3, 0.1


def _combination(maps: Sequence[LinearMap], weights: Array) -> LinearMap:
    if len(maps) == 1:
        return maps[0]
    return lambda x: sum((w * f(x) for w, f in zip(weights[1:], maps[1:])), weights[0] * maps[0](x))


def _on_bond(left: Array, right: Array) -> LinearMap:
    """Σ_a L_a ⊗ R_a on the matrix (1, r, r') of a bond."""
    before, after = Kernels.on_frames(left, right)
    return lambda matrix: before.dot((matrix @ after).reshape(-1, right.shape[2]))[None]


def _fills_next_frame(site: Site) -> bool:
    """Whether the split of this core gives a square frame."""
    if site.labels is not None:
        rows, columns = (Counter(labels.tolist()) for labels in site.labels)
        return rows <= columns
    return site.operators[0].size * site.left.rank <= site.right.rank


def _is_square(bond: Bond) -> bool:
    """Whether the frame spans all that the frame before it leads to."""
    assert bond.frame is not None
    return bond.rank == math.prod(bond.frame.shape[:2])


def _is_exhausted(bond: Bond) -> bool:
    """Whether the frame and the samples span all that the bond before them leads to."""
    assert bond.frame is not None
    assert bond.before is not None
    return bond.tests == len(bond.frame) * bond.before.tests


class FlowUpdater:
    """Moves cores and bonds under Y′ = Σ `loads`[j] F_j − (Σ `rates`[k] A_k − `shift`) Y.

    The numbers include the length of a pass, so that it takes the time one. Each bond may drop the
    share `accuracy` of Y. The errors of the pass add up in squares, as shares of Y.
    """

    def __init__(
        self,
        kernels: Kernels,
        rates: Array,
        loads: Array,
        shift: complex,
        accuracy: float,
        least_norm: float,
    ) -> None:
        self.kernels = kernels
        self.rates = rates
        self.loads = loads
        self.shift = shift
        self.accuracy = max(accuracy, EPSILON)
        self.least_norm = least_norm
        self.products = 0
        # A pass at rest only widens the frames, and drops nothing.
        self.is_at_rest = False
        # Whether the next move of a core, or of a bond, cancels against its neighbour's.
        self.skips_core = self.skips_bond = False
        # What the bonds have dropped; and what they have left out with and without room to grow.
        self.dropped = self.left_out = self.limited = 0.0

    def _flow(
        self,
        maps: Sequence[LinearMap],
        tensors: Sequence[Array],
        start: Array,
        sign: int,
        work: int,
    ) -> Array:
        if self.is_at_rest:
            return start
        # One term needs no product with its rate, which can go into the length.
        scale = self.rates[0] if len(maps) == 1 and self.rates[0] else 1.0
        maps = maps if self.rates.any() else [np.zeros_like]
        source = np.tensordot(self.loads / scale, tensors, 1) if self.loads.any() else None
        operator, tol = _combination(maps, self.rates), EXPONENTIAL_SHARE * self.accuracy
        flow = Flow(self.kernels, operator, work, self.shift / scale, tol)
        result, count = flow.solve(start, source, sign * scale)
        self.products += count
        return result

    def update(self, site: Site, core: Array) -> Update:
        """The core at the end of the pass."""
        if not (self.skips_core or self.skips_bond):
            maps = site.local_operators
            core = self._flow(maps, site.tensors(), core, 1, maps[0].operations)
        # Y may be zero until a source reaches it.
        self.size = max(norm(core), self.least_norm, 1e-100)
        accuracy = self.accuracy * self.size
        cut = EPSILON * self.size if self.is_at_rest else accuracy
        return Update(core, accuracy, list(self.rates[:, None]), cut=cut)

    def rewind(self, left: Bond, right: Bond, matrix: Array) -> Array:
        """The matrix of a bond at the start of the pass."""
        self.skips_core = not self.skips_bond and _is_square(right)
        if self.skips_bond or self.skips_core:
            self.skips_bond = False
            return matrix
        maps = list(map(_on_bond, left.operators, right.operators))
        pairs = zip(left.tensors, right.tensors)
        tensors = [a[None, : left.rank] @ b[: right.rank].T for a, b in pairs]
        return self._flow(maps, tensors, matrix[None], -1, 0)[0]


class SplittingSweep(Sweep):
    """A sweep with free ranks whose updater is a `FlowUpdater`."""

    _flow: FlowUpdater
    _waiting: float

    def _sample(self, site: Site, images: Array, partners: Array, rank: int, _: Any) -> Array:
        loads = [weight * load for weight, load in zip(self._flow.loads, site.loads)]
        return super()._sample(site, images, partners, rank, loads)

    def _truncate(
        self, site: Site, images: Array, partners: Array, carry: Array, update: Update, limit: int
    ) -> tuple[int, float]:
        if self._flow.skips_bond:
            return len(carry), 0.0
        # Frames can turn within a sector, but not from one label to another. So at the limit, the
        # weakest direction makes way for one that would have outgrown it in the last pass.
        is_outgrown = 1 < limit <= len(carry) and norm(carry[limit - 1]) < site.right.waiting
        rank, gain = super()._truncate(site, images, partners, carry, update, limit)
        if is_outgrown and rank == limit:
            rank -= 1
            self._flow.limited += (norm(carry[rank]) / self._flow.size) ** 2
            carry[rank] = 0
        return rank, gain

    def _enrich(
        self, site: Site, kept: Array, sample: Array, sampled: int, update: Update, room: int
    ) -> tuple[Array | None, int]:
        kernels, flow = self.kernels, self._flow
        if flow.is_at_rest and site.mirrored:
            # The way back would take these directions for part of X, and not pair any with them.
            return None, sampled
        # A square frame is kept whole, even where that is above the limit.
        room = max(room, 0)
        threshold = _LEFT_OUT * update.accuracy
        directions, normal = kernels.normal_directions(sample, sampled, kept, threshold)
        shown = wanted = directions.shape[1]
        sizes = row_norms(directions.T)
        if shown and site.labels is not None:
            # A sample mixes the labels, and so shows a direction for each.
            stack = directions.reshape(*kept.shape[:2], -1)
            basis, carry = split_blocks(stack, site.labels[0], kernels=kernels)
            directions, sizes = unfold(basis), row_norms(carry)
            wanted = truncation_rank(sizes, threshold)
        count, added = min(wanted, room), None
        if count:
            added = self._new_columns(site, kept, directions[:, :count].copy(), count)
            # The directions fit the samples better than the residual. If they have used them all
            # up, and there could be more, the weakest stands for what has not shown.
            is_used_up = shown == sampled and count < room and not _is_exhausted(site.right)
            left = max(normal - norm(sizes[:count]) ** 2, is_used_up * sizes[count - 1] ** 2)
            normal = left * sampled / max(sampled - min(count, shown), 1)
        self._waiting = sizes[count] if wanted > room and site.labels is not None else 0.0
        if wanted > room:
            flow.limited += normal / flow.size**2
        else:
            flow.left_out += normal / flow.size**2
        used = min(count, shown)
        return added, used + max(used // 2, SPARE_SAMPLES) + 1

    def _visit(self, updater: Any, site: Site, core: Array) -> tuple[Bond, Array, int]:
        self._flow, self._waiting = updater, 0.0
        updater.skips_bond = not updater.skips_core and _fills_next_frame(site)
        bond, carry, kept = super()._visit(updater, site, core)
        bond.waiting = self._waiting
        updater.dropped += (norm(carry[kept:]) / updater.size) ** 2
        matrix = np.zeros((bond.rank, carry.shape[1]), carry.dtype)
        matrix[:kept] = carry[:kept]
        return bond, self.kernels.array(updater.rewind(bond, site.right, matrix)), bond.rank
