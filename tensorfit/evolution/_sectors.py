"""The sector of conserved charges in which a flow stays.

Truncation and rounding leave noise in other sectors, where it may grow faster than X, or stay when
X settles. A sweep that keeps to the sector leaves none.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import NOISE, triangular_factor
from ..formats._cores import Cores, largest_entry, orthogonalize, unfold
from ..operators._charges import exchanged_charges, integer_basis, mode_components, null_space
from ..operators._dense_tables import parts
from ..operators._frobenius import ScaledOperator
from ..sweeps._sector import Sector

# Each is one more channel of a train.
_MOST_COMPONENTS = 64


def _deviations(train: Cores, charges: Sequence[Array], index: Sequence[int]) -> Array:
    """Rows with the inner products of the m tensors (Q − q) X, for the totals q at an `index`."""
    # Channel 0 holds X so far, and channel c the same times the partial sum of charge c.
    factor = np.eye(len(charges[0]) + 1, 1)[:, :, None]
    for core, own, i in zip(train, charges, index):
        channels = np.moveaxis(factor[:, None] @ core, 0, 2)
        channels[:, :, 1:] += channels[:, :, :1] * (own.T - own[:, i])[:, None, :, None]
        joint = triangular_factor(unfold(channels.reshape(len(core), -1, channels[0, 0].size)))
        factor = joint.reshape(len(joint), *channels.shape[2:]).swapaxes(0, 1)
    return factor[1:, :, 0]


def common_sector(operators: Sequence[ScaledOperator], trains: Sequence[Cores]) -> Sector | None:
    """The least sector that holds some nonzero trains and that the operators conserve, or None."""
    cores = [parts(scaled.tables) for scaled in operators]
    exchanged, components = exchanged_charges(cores), mode_components(cores)
    # One more charge counts the indices that no train has, and that no operator leads to.
    charges = [
        ~np.isin(numbers, numbers[np.any([core.any(axis=(1, 2)) for core in own], axis=0)])[None]
        for numbers, *own in zip(components, *trains)
    ]
    totals = np.zeros(1, np.int64)
    if len(exchanged[0]):
        # The constants on the components are free, and a sharp charge may need them.
        free = [(k, c) for k, numbers in enumerate(components) for c in range(1, numbers.max() + 1)]
        if 0 < len(free) <= _MOST_COMPONENTS:
            exchanged = [
                np.vstack([own, *((numbers == c) * (k == mode) for k, c in free)])
                for mode, (own, numbers) in enumerate(zip(exchanged, components))
            ]
        units = [orthogonalize(train)[0].cores for train in trains]
        index = largest_entry(units[0])
        deviations = np.hstack([_deviations(unit, exchanged, index) for unit in units])
        # The combinations of the charges that have one value on all trains.
        sharp = integer_basis(null_space(deviations, NOISE * np.abs(np.hstack(exchanged)).max()))
        charges = [np.vstack([absent, sharp @ own]) for absent, own in zip(charges, exchanged)]
        totals = np.sum([own[:, i] for own, i in zip(charges, index)], axis=0)
    return Sector(charges, totals) if any(own.any() for own in charges) else None
