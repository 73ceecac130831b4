"""The cosine basis of a mode, its bands, and the slices that smoothness alone must supply."""

from __future__ import annotations

import numpy as np
from scipy.fft import dct, idct

from .._checks import Array
from .._linalg import NOISE, norm, row_norms
from ..local._krylov import conjugate_gradients

# The fill changes the spectrum that it is made from, so it is repeated.
_FILLS = 4
_FILL_STEPS = 200


def filtered(array: Array, factors: Array) -> Array:
    """The array with each frequency along its first axis multiplied by a factor."""
    waves = dct(array.reshape(len(array), -1), axis=0, norm="ortho")
    return idct(factors[:, None] * waves, axis=0, norm="ortho").reshape(array.shape)


def spectrum(centre: Array) -> Array:
    """The energy of a matrix in each frequency along its first axis."""
    return row_norms(dct(centre, axis=0, norm="ortho")) ** 2


def bands_of(size: int, smooth: bool) -> Array:
    """The band of each frequency: its octave, or one for all. The constant has band 0."""
    frequencies = np.arange(size)
    return np.frexp(frequencies)[1] if smooth else np.minimum(frequencies, 1)


def slope_penalties(band: Array) -> Array:
    """About the squared frequency of each band, up to one."""
    return (band > 0) * 4.0 ** (band - band[-1])


def _least_rough(rows: Array, is_empty: Array, penalties: Array) -> Array:
    """The matrix with those values in its empty rows that have the least penalty."""
    mask = is_empty[:, None]
    load = -filtered(rows, penalties) * mask
    result = conjugate_gradients(
        lambda change: filtered(change, penalties) * mask,
        None,
        load,
        1e-8 * norm(load),
        _FILL_STEPS,
    )
    return rows + result.solution


def filled(part: Array, centre: Array, is_empty: Array, band: Array) -> Array:
    """A core or factor with its empty slices inferred from the others, by the `centre`'s spectrum.

    The steps of a fit do this only while there is noise, since the penalty vanishes with it.
    """
    if not (is_empty.any() and centre.any()):
        return part
    width, penalties = centre.shape[1], slope_penalties(band)
    rows = np.hstack([centre / norm(centre), part.reshape(len(part), -1)])
    for _ in range(_FILLS):
        rows = _least_rough(rows, is_empty, penalties)
        variances = np.bincount(band, spectrum(rows[:, :width])) / np.bincount(band)
        penalties = (band > 0) / (variances[band] + NOISE)
    return np.ascontiguousarray(rows[:, width:]).reshape(part.shape)
