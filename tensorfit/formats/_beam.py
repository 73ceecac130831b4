"""Low entries of a train, by a beam search.

Changing one index at a time stops at any local minimum. A beam instead keeps many prefixes
(i₁, …, i_k): those whose completions have a low mean, and those whose completions vary so much
that some of them must be low. It can miss the least entry.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import adjoint, row_norms, triangular_factor
from ._cores import Cores, unfold

# The prefixes that a beam keeps for each score: the mean of the completions, less so many of their
# standard deviations.
_WIDTH = 64
_DEVIATIONS = np.array([0, 1, 3, 30])

# Is given m prefixes (m, k) and says, as booleans (n, m), which next indices each may take.
Rule = Callable[[Array], Array]


def _moments(cores: Cores) -> list[tuple[Array, Array]]:
    """After each mode: the mean over the completions, and a factor of their covariance."""
    moments = [(np.ones(1), np.zeros((1, 1)))]
    for core in cores[:0:-1]:
        means, factor = core @ moments[-1][0], core @ moments[-1][1]
        mean = means.mean(axis=0)
        spread = np.concatenate([factor, (means - mean)[:, :, None]], axis=2)
        factor = adjoint(triangular_factor(unfold(spread.conj().swapaxes(1, 2)))) / len(core) ** 0.5
        size = max(np.abs(mean).max(), np.abs(factor).max()) or 1
        moments.append((mean / size, factor / size))
    return moments[::-1]


def low_entries(cores: Cores, rule: Rule | None = None) -> Array:
    """Indices (m, d) of low entries of a real train, whose cores may be complex."""
    rows, indices = np.ones((1, 1)), np.zeros((1, 0), np.intp)
    for core, (mean, factor) in zip(cores, _moments(cores)):
        checkpoint(4 * core.size * len(rows))
        longer = unfold(rows @ core)
        allowed = np.arange(len(longer)) if rule is None else np.flatnonzero(rule(indices))
        longer = longer[allowed] / (np.abs(longer).max() or 1)
        scores = (longer @ mean).real - np.outer(_DEVIATIONS, row_norms(longer @ factor))
        most = min(_WIDTH, len(allowed))
        kept = np.unique(np.argpartition(scores, most - 1)[:, :most])
        own, parents = np.divmod(allowed[kept], len(rows))
        rows, indices = longer[kept], np.column_stack([indices[parents], own])
    return indices
