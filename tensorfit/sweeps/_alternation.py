"""The sweep: the order of the visits, the orthogonal frames, the environments and the ranks.

The train is in canonical form about one core, the centre: the cores left of it are
left-orthogonal, and those right of it right-orthogonal. Multiplied out, either side is a frame, an
orthonormal basis with one vector per index of the bond. A visit has three steps:

1. An `Updater` improves the centre, with both frames held fixed.
2. An SVD splits the centre. If the ranks are free, singular directions that the residual does not
   need are dropped (truncation), and directions that it asks for are added (enrichment).
3. The left factor joins the frame, the environments advance over it, and the right factor is
   multiplied into the next core, which becomes the centre.

Every pass runs from left to right. The way back is the same code on the mirrored train.

To find new directions, each environment is also tested with a few samples, vectors normal to its
frame. The residual between the left frame and the samples of the right side estimates what the bond
cannot represent: its size says whether the rank is too low, and its range what to add. As in the
AMEn method of Dolgov and Savostyanov (2014), some samples follow the residual from pass to pass:
random ones would lose sight of a part of it that spans many modes.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import OPERATION_NOISE, row_norms, truncation_rank, white_noise
from .._parallel import matmul
from ..formats._cores import Cores, dominant_columns
from ..kernels._backend import Kernels
from ..local._operator_core import OperatorCore
from ..local._site import Bond, Site
from ._enrichment import USUAL, Enrichment, direction_counts, most_directions, sample_count
from ._sector import NO_LABEL, Sector, column_labels, row_labels, split_blocks

# From this many entries in a core, `dominant_columns` is faster than LAPACK's own SVD.
_TALL_ENTRIES = 2500
# The samples that follow the residual. The others are random, and show more of its breadth.
_AIMED_SAMPLES = 2
# The random combinations of the right frame that the residual is also tested with. They let the new
# samples aim at the part of it that leaves the frame on the left only.
_FRAME_MIXTURES = 4


class Update(NamedTuple):
    """A new centre (n, r, k r') that holds k vectors, and the residual to adapt the ranks to.

    The residual is A X − Σ F, for the sweep's operator A and tensors F. With `weights`, that of
    vector j is Σ_t weights[t][j] A_t X_j instead. A bond may leave `accuracy` of it.

    `smooth` turns directions of the residual (n r, ·) into at most a given
    number of better ones, and `enrichment` says how many to look for.

    With a `cut`, truncation drops that much of the norm of X instead, and with a `largest_cut` at
    most that much.
    """

    core: Array
    accuracy: float
    weights: Sequence[Array] | None = None
    smooth: Callable[[Array, int], Array] | None = None
    enrichment: Enrichment = USUAL
    cut: float | None = None
    largest_cut: float | None = None


class Updater(Protocol):
    """A local problem."""

    def update(self, site: Site, core: Array) -> Update:
        """The centre, improved."""


def split(kernels: Kernels, core: Array) -> tuple[Array, Array]:
    """A core as U C: the left singular vectors (n, r, s), and C = Σ Vᴴ."""
    if core.size < _TALL_ENTRIES:
        # Should LAPACK's driver fail, the other way has a second one. Numba then raises a
        # ValueError, which the LinAlgError of NumPy 1.24 is not.
        with suppress(ValueError, np.linalg.LinAlgError):
            return kernels.split(core)
    basis, carry = map(kernels.array, dominant_columns(core.reshape(-1, core.shape[2])))
    return basis.reshape(*core.shape[:2], -1), carry


class Sweep:
    """A train, its environments, and passes over it.

    It starts from left-orthogonal `cores`, whose last one (n, r, k) holds k vectors; with
    `mirrored` they are in reverse order. `limits` bounds the ranks, and None keeps them fixed.
    With a `sector`, the start is projected on it, and all frames keep its gauge.
    """

    def __init__(
        self,
        kernels: Kernels,
        operators: Sequence[Sequence[OperatorCore]],
        tensors: Sequence[Cores],
        cores: Cores,
        mirrored: bool,
        limits: Sequence[int] | None,
        rng: np.random.Generator,
        sector: Sector | None = None,
    ) -> None:
        self.kernels = kernels
        self.sector = sector
        if sector is not None:
            cores = (sector.mirrored if mirrored else sector).aligned(cores)
        self.mirrored = mirrored
        self.cores = [kernels.array(core) for core in cores]
        # The squared norm of the residual that the samples showed in the last pass.
        self.normal_squared = 0.0
        self._rng = rng
        # By direction, then by mode.
        self._operators = [[list(mode) for mode in zip(*operators)]]
        self._operators.append([[core.mirrored for core in mode] for mode in self._operators[0]])
        modes = range(len(cores))
        self._tensors = [[[kernels.array(tensor[mode]) for tensor in tensors] for mode in modes]]
        self._tensors.append([list(map(kernels.flip, mode)) for mode in self._tensors[0]])

        self._unknown = np.zeros((0, 0), kernels.dtype)
        one = np.ones((1, 1), kernels.dtype)
        # The left side of the bond before each core.
        self.bonds = [Bond([one[None]] * len(operators), [one] * len(tensors), labels=NO_LABEL)]
        self.set_limits(limits)

    def set_limits(self, limits: Sequence[int] | None, least_samples: int = 0) -> None:
        """Free the ranks up to these limits, or fix them. The environments are made anew."""
        self.limits = limits
        self.bonds = self.bonds[:1]
        for position, frame in enumerate(self.cores[:-1]):
            site = self._site(position, self.bonds[-1], self.bonds[0], self.mirrored)
            samples = 0 if limits is None else max(most_directions(frame.shape[2]), least_samples)
            lifted = self._lift(site, frame)
            self.bonds.append(self._advance(site, lifted, frame, None, samples))

    @property
    def last_site(self) -> Site:
        """What surrounds the centre, where the last pass has left it."""
        return self._site(len(self.cores) - 1, self.bonds[-1], self.bonds[0], self.mirrored)

    def _site(self, position: int, left: Bond, right: Bond, mirrored: bool) -> Site:
        mode = len(self.cores) - 1 - position if mirrored else position
        loads = list(map(self.kernels.times_each, left.tensors, self._tensors[mirrored][mode]))
        site = Site(mode, mirrored, left, right, self._operators[mirrored][mode], loads)
        if (sector := self.sector) is not None:
            site.labels = row_labels(sector.labels[mode], left.labels), sector.total - right.labels
        return site

    def _split(self, site: Site, core: Array) -> tuple[Array, Array]:
        if site.labels is None:
            return split(self.kernels, core)
        rows, columns = site.labels
        return split_blocks(core, rows, np.resize(columns, core.shape[2]), self.kernels)

    def _lift(self, site: Site, frame: Array) -> list[Array]:
        checkpoint(2 * frame.size * sum(a[:, :, 0].size for a in site.left.operators))
        lift = self.kernels.lift
        return [lift(a, w.rightward, frame) for a, w in zip(site.left.operators, site.operators)]

    def _advance(
        self,
        site: Site,
        lifted: list[Array],
        kept: Array,
        added: Array | None,
        samples: int,
        residual: Array | None = None,
    ) -> Bond:
        """The bond right of a frame: the leading columns `kept` of what was lifted, and `added`.

        Some of its `samples` aim at the `residual`, and at least one is random.
        """
        kernels, left = self.kernels, site.left
        size, rows, rank = kept.shape
        if added is None:
            frame, added = kept, np.empty((size, rows, 0), kept.dtype)
        else:
            frame = np.concatenate([kept, added], axis=2)
        height = size * left.tests
        samples = min(samples, height - frame.shape[2])
        residual = self._unknown if residual is None else residual
        aimed = min(max(samples - 1, 0), residual.shape[1], _AIMED_SAMPLES)
        noise = white_noise(self._rng, samples * (height + residual.shape[1]), kernels.dtype)
        tests = kernels.test_vectors(frame, left.tests, residual, aimed, samples - aimed, noise)
        operators = [
            kernels.advance(image, rank, tests, environment, core.rightward, added)
            for image, environment, core in zip(lifted, left.operators, site.operators)
        ]
        tensors = [matmul(tests, load.reshape(height, -1)) for load in site.loads]
        labels = site.labels and column_labels(frame, site.labels[0])
        return Bond(operators, tensors, frame.shape[2], len(tests), frame, left, labels=labels)

    def _residual_factors(
        self, site: Site, lifted: list[Array], carry: Array, weights: Sequence[Array] | None
    ) -> tuple[Array, Array]:
        """T and P of `kernels/_ranks.py`, with the channels of all operators side by side."""
        partner, rights = self.kernels.partner, site.right.operators
        if weights is None:
            return lifted[0], partner(carry, rights[0])
        scales = np.repeat(weights, site.right.rank, axis=1)
        partners = [partner(carry * scale, right) for scale, right in zip(scales, rights)]
        return np.concatenate(lifted), np.concatenate(partners)

    def _sample(
        self, site: Site, images: Array, partners: Array, rank: int, loads: list[Array]
    ) -> Array:
        """The residual of the centre, cut to `rank`, against the right samples, then the frame."""
        kernels, right = self.kernels, site.right
        vectors = partners.shape[2] // right.tests
        mixed = min(_FRAME_MIXTURES, vectors * right.rank)
        noise = white_noise(self._rng, vectors * right.rank * mixed, kernels.dtype)
        checkpoint(2 * partners.size * vectors * (right.tests - right.rank))
        selection = kernels.selection(vectors, right.rank, right.tests, mixed, noise)
        sample = kernels.cut_product(images, partners, rank, selection)
        for load, environment in zip(loads, right.tensors):
            sample -= matmul(load.reshape(len(sample), -1), environment.T.dot(selection))
        return sample

    def _truncate(
        self, site: Site, images: Array, partners: Array, carry: Array, update: Update, limit: int
    ) -> tuple[int, float]:
        """The rank to keep, and the gain at it if the residual has decided."""
        if update.cut is not None:
            return min(truncation_rank(row_norms(carry), update.cut), limit), 0.0
        rank, gain = self.kernels.truncation(
            images, partners, carry, update.accuracy, OPERATION_NOISE
        )
        if update.largest_cut is not None:
            rank = max(rank, truncation_rank(row_norms(carry), update.largest_cut))
        return min(rank, limit), gain

    def _enrich(
        self, site: Site, kept: Array, sample: Array, sampled: int, update: Update, room: int
    ) -> tuple[Array | None, int]:
        """At most `room` columns to add to a frame, and how many samples the way back needs."""
        rank, threshold = kept.shape[2], update.enrichment.share * update.accuracy
        checkpoint(4 * sampled**2 * (len(sample) + 2 * sampled))
        directions, normal = self.kernels.normal_directions(sample, sampled, kept, threshold)
        self.normal_squared += normal
        if not (directions.shape[1] and room):
            return None, sample_count(rank, sampled, 0, 0)
        found, wanted = direction_counts(
            rank, directions.shape[1], math.sqrt(normal), update.accuracy, update.enrichment
        )
        samples = sample_count(rank + found, sampled, directions.shape[1], wanted)
        if found < directions.shape[1]:
            directions = directions[:, :found].copy()
        if update.smooth is not None:
            directions = update.smooth(directions, min(wanted, room))
        return self._new_columns(site, kept, directions, room), samples

    def _new_columns(self, site: Site, kept: Array, directions: Array, most: int) -> Array:
        """At most `most` orthonormal columns for what the `directions` add to a frame."""
        added = self.kernels.new_columns(kept, directions, most)
        if site.labels is None or not added.size:
            return added
        # The samples mix the labels, so the directions are taken apart again.
        pure = split_blocks(added, site.labels[0], kernels=self.kernels)[0]
        return pure[:, :, : added.shape[2]].copy()

    def _adapt(self, site: Site, update: Update, limit: int) -> tuple[Bond, Array, int]:
        """Truncate and enrich: the new bond, C, and how many of its rows were kept."""
        basis, carry = self._split(site, update.core)
        lifted = self._lift(site, basis)
        images, partners = self._residual_factors(site, lifted, carry, update.weights)
        rank, gain = self._truncate(site, images, partners, carry, update, limit)
        kept = basis if rank == len(carry) else basis[:, :, :rank].copy()

        loads = site.loads if update.weights is None else []
        sample = self._sample(site, images, partners, rank, loads)
        vectors = carry.shape[1] // site.right.rank
        sampled = vectors * (site.right.tests - site.right.rank)
        room = min(limit, len(basis) * site.left.rank) - rank
        added, samples = self._enrich(site, kept, sample, sampled, update, room)
        bond = self._advance(site, lifted, kept, added, samples, sample)
        bond.gain = gain
        return bond, carry, rank

    def _keep(self, site: Site, update: Update) -> tuple[Bond, Array, int]:
        """The same as `_adapt`, at the rank that the bond has."""
        basis, carry = self._split(site, update.core)
        rank = min(len(carry), site.right.rank)
        kept = np.ascontiguousarray(basis[:, :, :rank])
        return self._advance(site, self._lift(site, kept), kept, None, 0), carry, rank

    def _visit(self, updater: Updater, site: Site, core: Array) -> tuple[Bond, Array, int]:
        """Update the centre, and split it as `_adapt` does."""
        update = updater.update(site, core)
        if self.limits is None:
            return self._keep(site, update)
        return self._adapt(site, update, self.limits[site.mode - 1 if site.mirrored else site.mode])

    def run(self, updater: Updater) -> None:
        """Visit each core once, from the end where the last pass stopped.

        The train is replaced only at the end, so an interrupt leaves the old one whole.
        """
        kernels, mirrored = self.kernels, not self.mirrored
        began = time.perf_counter()
        self.normal_squared = 0.0
        *ahead, last = self.cores
        # The index of the vectors stays on the far side of the centre.
        core = kernels.flip(last).reshape(len(last), 1, -1)
        bonds = self.bonds[:1]
        for position, right in enumerate(reversed(self.bonds)):
            checkpoint()
            kernels.prepare_for(core.nbytes / 4 * len(right.operators[0]) * right.rank)
            site = self._site(position, bonds[-1], right, mirrored)
            if not ahead:
                core = updater.update(site, core).core
                break
            bond, carry, kept_rank = self._visit(updater, site, core)
            bonds.append(bond)
            core = kernels.pass_on(
                carry, kept_rank, bond.rank - kept_rank, kernels.flip(ahead.pop())
            )
        frames = [bond.frame for bond in bonds if bond.frame is not None]
        self.cores, self.bonds, self.mirrored = [*frames, core], bonds, mirrored
        kernels.prepare_for(0)
        kernels.switch_if_due(time.perf_counter() - began)
