"""Index and weight arguments, and the evaluation of a train at a batch of indices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import ldexp, magnitudes
from .._memory import CACHE_ENTRIES
from ._cores import Cores, balance


def _in_range(index: Any, size: int, mode: int) -> Array:
    array = np.asarray(index)
    if array.dtype.kind not in "iu" and array.size:
        raise IndexError(
            f"The index of mode {mode} must hold integers or be a slice, got {index!r}."
        )
    if array.size and (array.min() < -size or array.max() >= size):
        worst = array.max() if array.max() >= size else array.min()
        raise IndexError(f"Index {worst} is out of range for mode {mode}, which has size {size}.")
    return np.asarray(array.astype(np.intp) % size)


def expand_key(key: Any, shape: Sequence[int]) -> list[slice | Array]:
    """One slice, or array of non-negative indices, per mode."""
    keys = list(key) if isinstance(key, tuple) else [key]
    gaps = [position for position, item in enumerate(keys) if item is Ellipsis]
    missing = len(shape) - len(keys) + len(gaps)
    if len(gaps) > 1 or missing < 0:
        raise IndexError(f"Too many indices for a tensor with {len(shape)} mode(s).")
    gap = gaps[0] if gaps else len(keys)
    keys[gap : gap + 1] = [slice(None)] * missing
    for mode, (item, size) in enumerate(zip(keys, shape)):
        if not isinstance(item, slice):
            keys[mode] = _in_range(item, size, mode)
    if any(isinstance(item, slice) for item in keys):
        _check_slicing(keys, shape)
    return keys


def _check_slicing(keys: Sequence[slice | Array], shape: Sequence[int]) -> None:
    """Refuse a key whose result, by NumPy's rules, is empty or has modes joined or reordered."""
    for mode, (item, size) in enumerate(zip(keys, shape)):
        if not (len(range(size)[item]) if isinstance(item, slice) else item.size):
            raise IndexError(f"The index of mode {mode} is empty; a mode needs at least one entry.")
    axes = {mode: item.ndim for mode, item in enumerate(keys) if not isinstance(item, slice)}
    if sum(axes.values()) > 1:
        raise IndexError(
            "Slices combine with at most one index list; index in two steps, or use entries()."
        )
    for mode in (mode for mode, count in axes.items() if count):
        scattered = max(axes) - min(axes) >= len(axes)
        if scattered and any(isinstance(item, slice) for item in keys[:mode]):
            raise IndexError(
                f"With a slice between the index list of mode {mode} and an integer, NumPy moves "
                "that mode to the front; index in two steps."
            )


def index_rows(indices: Any, shape: Sequence[int]) -> Array:
    """Checked, non-negative multi-indices of shape (m, d)."""
    array = np.asarray(indices)
    if array.ndim != 2 or array.shape[1] != len(shape):
        raise ValueError(f"indices must have shape (m, {len(shape)}), got {array.shape}.")
    return np.stack([_in_range(array[:, mode], n, mode) for mode, n in enumerate(shape)], axis=1)


def distinct_modes(modes: Any, name: str, order: int) -> list[int]:
    """One mode or several, checked. Negative ones count from the end."""
    listed = modes if isinstance(modes, Iterable) and not _checks.is_scalar(modes) else [modes]
    chosen = [_checks.integer(mode, name, -order) for mode in listed]
    if any(mode >= order for mode in chosen) or len({m % order for m in chosen}) < len(chosen):
        raise ValueError(f"{name} must be distinct and below the order {order}, got {chosen}.")
    return [mode % order for mode in chosen]


def mode_weights(modes: Any, weights: Any, shape: Sequence[int]) -> dict[int, Array]:
    """The checked weight vector of each mode to sum over. None stands for ones."""
    chosen = distinct_modes(range(len(shape)) if modes is None else modes, "modes", len(shape))
    if weights is None:
        return {mode: np.ones(shape[mode]) for mode in chosen}
    if _checks.is_scalar(modes) and _checks.is_scalar(_checks.items(weights, "weights")[0]):
        weights = [weights]
    vectors = _checks.items(weights, "weights")
    if len(vectors) != len(chosen):
        raise ValueError(f"weights has {len(vectors)} vector(s) for {len(chosen)} summed mode(s).")
    result = {}
    for position, (mode, vector) in enumerate(zip(chosen, vectors)):
        vector = np.ones(shape[mode]) if vector is None else vector
        result[mode] = array = _checks.numeric_array(vector, f"weights[{position}]", 1)
        if len(array) != shape[mode]:
            raise ValueError(
                f"weights[{position}] has length {len(array)} "
                f"but mode {mode} has size {shape[mode]}."
            )
    return result


def leading_rows(cores: Cores, indices: Array) -> tuple[Array, Array]:
    """core₁[i₁] ⋯ core_μ[i_μ] for each row i of `indices`, as rows (m, r) and their exponents."""
    parts, levels = [], []
    batch = max(1, CACHE_ENTRIES // max((core[0].size for core in cores), default=1))
    for start in range(0, max(len(indices), 1), batch):
        chunk = indices[start : start + batch]
        rows = np.ones((len(chunk), 1, 1))
        exponents = np.zeros(len(chunk), np.int32)
        for core, index in zip(cores, chunk.T):
            rows = rows @ core[index]
            shifts = np.frexp(magnitudes(rows).max(axis=2, keepdims=True))[1]
            rows = ldexp(rows, -shifts)
            exponents += shifts[:, 0, 0]
        parts.append(rows[:, 0])
        levels.append(exponents)
    return np.concatenate(parts), np.concatenate(levels)


def entries(cores: Cores, indices: Array) -> Array:
    """X[i] for each row i of `indices`."""
    balanced, exponent = balance(cores)
    rows, exponents = leading_rows(balanced, indices)
    return ldexp(rows[:, 0], exponents + exponent)
