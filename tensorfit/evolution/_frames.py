"""A sweep whose frames all hold a conserved total.

If Aᴴ w = 0 and w lies in the frames, each local operator keeps the eigenvalue zero. Otherwise a
truncation moves that eigenvalue, and a long step multiplies the shift by its length.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import ABOVE_NOISE, adjoint, norm, row_norms
from ..formats._cores import Cores, overlaps
from ..local._operator_core import OperatorCore
from ..local._site import Bond, Site
from ..sweeps._alternation import Sweep
from ..sweeps._sector import Sector, column_labels

# w joins the frames while its cosine with X is above this. Over many modes the two are nearly
# orthogonal, and then the eigenvalue zero is too ill-conditioned to be of use.
_VISIBLE = 0.03


class ConservingSweep(Sweep):
    """`Sweep`, with the rank-one tensor of one vector of `weights` per mode in all new frames."""

    def __init__(self, weights: list[Array], *arguments: Any) -> None:
        self._weights = weights
        # The frames of the start are given, and stay as they are.
        self._may_add = False
        super().__init__(*arguments)
        self._may_add = True

    def _advance(
        self, site: Site, lifted: list[Array], kept: Array, added: Array | None, *samples: Any
    ) -> Bond:
        # The part of w up to this mode, in the left frame.
        before = np.ones(1) if site.left.total is None else site.left.total
        part = np.outer(self._weights[site.mode], before).ravel()
        frame = kept if added is None else np.concatenate([kept, added], axis=2)
        basis = frame.reshape(len(part), -1)
        if self._may_add:
            pieces = part[:, None]
            if site.labels is not None:
                # In a sector, w has one piece for each label of the frame.
                rows = site.labels[0]
                pieces = pieces * np.equal.outer(rows, np.unique(column_labels(frame, rows)))
            outside = pieces - basis @ (adjoint(basis) @ pieces)
            outside = outside[:, row_norms(outside.T) > ABOVE_NOISE * norm(part)]
            if outside.size:
                outside -= basis @ (adjoint(basis) @ outside)
                basis = np.hstack([basis, outside / row_norms(outside.T)])
                added = self.kernels.array(basis[:, kept.shape[2] :].reshape(*kept.shape[:2], -1))
        bond = super()._advance(site, lifted, kept, added, *samples)
        bond.total = adjoint(basis) @ part
        return bond


def sweep_with(
    weights: list[Array] | None,
    operator: list[OperatorCore],
    tensors: Sequence[Cores],
    start: Cores,
    limits: Sequence[int],
    rng: np.random.Generator,
    sector: Sector | None,
) -> Sweep:
    """A sweep from a left-orthogonal `start`. It holds the unit `weights` if that helps."""
    arguments = operator[0].kernels, [operator], tensors, start, False, limits, rng, sector
    if weights is not None:
        overlap = overlaps([vector[:, None, None] for vector in weights], start)
        if norm(overlap) >= _VISIBLE * norm(start[-1]):
            return ConservingSweep(weights, *arguments)
    return Sweep(*arguments)
