"""Trains in one sector of additive charges: X(i₁, …, i_d) = 0 unless Σ q_k(i_k) is a given total.

Such a train has a gauge in which each vector of a frame has one value of the partial sum, its
*label*. A core is then zero unless the labels on its two sides and of its own index add up to the
total. SVDs of each label's block keep that gauge, and with it the sector, exactly.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import NOISE, gaussian, norm, row_norms, truncation_rank
from .._memory import WORK_ENTRIES
from ..formats import _cores
from ..formats._cores import Cores, unfold
from ..kernels._backend import Kernels

# The label of the empty frame at either end.
NO_LABEL = np.zeros(1, np.int64)
# Stands for the labels of columns that mix them.
ANY_LABEL = np.zeros(0, np.int64)


def row_labels(own: Array, before: Array) -> Array:
    """The labels of the rows (n r) of a core, from those of its mode and of the frame before it."""
    return np.add.outer(own, before).ravel()


def column_labels(core: Array, rows: Array) -> Array:
    """The label of each column of a core in the gauge of the sector."""
    return rows[np.abs(unfold(core)).argmax(axis=0)]


def split_blocks(
    core: Array, rows: Array, columns: Array = ANY_LABEL, kernels: Kernels | None = None
) -> tuple[Array, Array]:
    """U (n, r, s) and C = Σ Vᴴ, from one SVD for each label; see the kernel of this name."""
    if kernels is not None:
        # Should LAPACK's driver fail in the compiled kernel, the plain one has a second driver.
        with suppress(ValueError):
            return kernels.split_blocks(kernels.array(core), rows, columns)
    return Kernels.split_blocks(core, rows, columns)


class TooManyLabelsError(ValueError):
    """The partial sums of the charges take too many values to list."""

    def __init__(self) -> None:
        super().__init__(
            "sector has too many charges: their partial sums over the modes take too many values. "
            "Give fewer, or reorder the modes so that those which share a charge stand together."
        )


class Sector:
    """The sector in which m `charges`, with integers (m, n) for each mode, have these `totals`.

    A label is one random combination of the charges, so that labels add as they do. Two different
    values share a label with a chance of 2⁻⁴⁰.
    """

    def __init__(self, charges: Sequence[Array], totals: Array) -> None:
        self.charges = charges
        self.totals = totals
        self._factors = factors = 1 + np.random.default_rng(0).integers(2**40, size=len(totals))
        self.labels = [factors @ own for own in charges]
        self.total = factors @ totals

    def on_groups(self, groups: Sequence[range]) -> Sector:
        """The same sector with one mode for each group."""
        merged = [
            np.array([reduce(row_labels, own) for own in zip(*self.charges[g.start : g.stop])])
            for g in groups
        ]
        return Sector(merged, self.totals)

    def with_mode(self, size: int) -> Sector:
        """The same sector for trains with one more mode, which carries no charge."""
        return Sector([*self.charges, np.zeros((len(self.totals), size), np.int64)], self.totals)

    def within(self, other: Sector | None) -> Sector:
        """The part of this sector that lies in the `other`."""
        if other is None:
            return self
        charges = [np.vstack(pair) for pair in zip(self.charges, other.charges)]
        return Sector(charges, np.append(self.totals, other.totals))

    @cached_property
    def mirrored(self) -> Sector:
        """The sector of the train with its modes in reverse order."""
        return Sector(self.charges[::-1], self.totals)

    def allowed_next(self, prefixes: Array) -> Array:
        """For m prefixes (m, k): the indices (n, m) of the next mode that can lead to the total."""
        sums = sum((own[i] for own, i in zip(self.labels, prefixes.T)), NO_LABEL)
        mode = prefixes.shape[1]
        missing = self.total - np.add.outer(self.labels[mode], sums)
        return np.isin(missing, list(self.mirrored._counts[-2 - mode]))

    def aligned(self, cores: Cores) -> Cores:
        """A left-orthogonal train itself if it is in the gauge, and otherwise `projected`.

        A projection would drop the vectors of a frame that the train does not use yet.
        """
        strays = (
            norm(core * ~mask) / (norm(core) or 1) for core, mask in zip(cores, self.masks(cores))
        )
        return cores if max(strays) <= NOISE else self.projected(cores)

    def projected(self, cores: Cores) -> list[Array]:
        """The part of a train in the sector, left-orthogonal and in its gauge.

        The last bond stays open. No rank rises, so the train must lie near the sector.
        """
        *first, last = cores
        # One more mode holds the open bond while the centre moves to the front.
        ends = [*first, last, np.eye(last.shape[2], dtype=last.dtype)[:, :, None]]
        core, *ahead, end = _cores.mirror(_cores.truncate(_cores.mirror(ends)).cores)
        *labels, final = self.labels
        result, before, noise = [], NO_LABEL, NOISE * norm(core)
        for own, following in zip(labels, ahead):
            basis, carry = split_blocks(core, rows := row_labels(own, before))
            rank = min(truncation_rank(row_norms(carry), noise), core.shape[2])
            result.append(np.ascontiguousarray(basis[:, :, :rank]))
            core, before = carry[:rank] @ following, column_labels(result[-1], rows)
        is_inside = (row_labels(final, before) == self.total).reshape(*core.shape[:2], 1)
        return [*result, _cores.times(core * is_inside, end[:, :, 0].T)]

    def masks(self, cores: Cores) -> list[Array]:
        """Where the cores of a train in the gauge of the sector may be nonzero."""
        masks: list[Array] = []
        before = NO_LABEL
        for own, core in zip(self.labels, cores):
            rows = row_labels(own, before)
            is_last = len(masks) == len(cores) - 1
            before = np.full(core.shape[2], self.total) if is_last else column_labels(core, rows)
            masks.append(np.equal.outer(rows, before).reshape(core.shape))
        return masks

    @cached_property
    def _counts(self) -> list[Counter[int]]:
        """For each of the d + 1 bonds: in how many ways the modes before it reach each label.

        Labels from which the total is out of reach are left out.
        """
        least, most = (np.array([f(own, axis=1) for own in self.charges]) for f in (np.min, np.max))
        counts, sums = [Counter({0: 1})], np.zeros((1, len(self.totals)), np.int64)
        for mode, own in enumerate(self.charges):
            steps, repeats = np.unique(own.T, axis=0, return_counts=True)
            if len(sums) * steps.size > WORK_ENTRIES // 16:
                raise TooManyLabelsError
            sums = (sums[:, None] + steps).reshape(-1, len(self.totals))
            ways = np.outer(np.array([*counts[-1].values()], object), repeats.tolist()).ravel()
            missing = self.totals - sums
            lower, upper = least[mode + 1 :].sum(axis=0), most[mode + 1 :].sum(axis=0)
            in_reach = ((lower <= missing) & (missing <= upper)).all(axis=1)
            sums, where = np.unique(sums[in_reach], axis=0, return_inverse=True)
            merged = np.zeros(len(sums), object)
            np.add.at(merged, where.ravel(), ways[in_reach])
            counts.append(Counter(dict(zip((sums @ self._factors).tolist(), merged))))
        return counts

    @property
    def dimension(self) -> int:
        """The number of entries in the sector."""
        return self._counts[-1][int(self.total)]

    def random_block(
        self, count: int, rank: int, dtype: Any, rng: Any, evenly: bool = False
    ) -> list[Array]:
        """Left-orthogonal cores of `count` random vectors, at most `dimension`, in the sector.

        A bond has about this `rank`. It is shared among the labels that most entries pass through,
        or `evenly`.
        """
        wanted = Counter({int(self.total): count})
        # From the last bond to the first: the labels, each as often as its rank.
        bonds = [wanted]
        after = Counter({int(self.total): 1})
        for own, before in zip(self.labels[::-1], self._counts[-2::-1]):
            steps = Counter(own.tolist())
            after = _pulled_back(after, steps, before)
            room = _pulled_back(bonds[-1], steps, before)
            entries = {label: 1 if evenly else before[label] * after[label] for label in room}
            ranks: Counter[int] = Counter()
            # The frame must have room for the vectors of the next, and then takes what is likely.
            for label, needed in bonds[-1].items():
                sources = sorted(steps, key=lambda step: -entries.get(label - step, 0))
                for step in sources:
                    share = min(before[label - step], math.ceil(needed / steps[step]))
                    ranks[label - step] = max(ranks[label - step], share)
                    needed = max(needed - share * steps[step], 0)
            whole = sum(entries.values())
            for label, most in room.items():
                likely = round(rank * entries[label] / whole)
                ranks[label] = max(ranks[label], min(likely, most, before[label]))
            bonds.append(+ranks)
        labels = [np.array(list(bond.elements())) for bond in reversed(bonds)]
        cores = []
        for own, left, right in zip(self.labels, labels, labels[1:]):
            noise = gaussian(rng, (len(own), len(left), len(right)), dtype)
            basis = split_blocks(noise, rows := row_labels(own, left), right)[0]
            # The columns must stand in the order of the labels that the next core expects.
            right[:] = column_labels(basis, rows)
            cores.append(basis)
        return cores


def _pulled_back(counts: Counter[int], steps: Counter[int], known: Counter[int]) -> Counter[int]:
    """The ways from each `known` label over one mode, with these `steps`, into the `counts`."""
    result: Counter[int] = Counter()
    for step, ways in steps.items():
        result.update({end - step: ways * n for end, n in counts.items() if known[end - step]})
    return result
