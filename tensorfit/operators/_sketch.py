"""An upper bound on ‖A X − F‖ from a random sketch, for ranks at which the exact norm is costly.

A sweep carries a factor of the left part from bond to bond (see `_residual_cores.py`), and cuts it
to 2 s columns at each. The first s span the directions that matter most, and are kept exactly. A
*pilot*, which is a plain Gaussian sketch of the right part, shows which these are. The other s are
Gaussian combinations of the rest. This is the Hutch++ of Meyer, Musco, Musco and Woodruff (2021),
once per bond.

Why the bound holds
-------------------
Each cut leaves the expected squared norm as it is. If the rest has the singular values σ, relative
to the norm, the cut adds the variance 2 Σσ⁴ / s. Without its s leading directions, any matrix has
Σσ⁴ ≤ 1 / (4 s). The pilot finds them only roughly, and 1 / (3 s) is allowed for. So K cuts have
a variance of at most 2 K / (3 s²). A sum of Gaussian squares falls z standard deviations short
with a chance below exp(−z² / 2). s makes this shortfall `MARGIN` in the norm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import adjoint, gaussian, norm, svd_split, triangular_factor
from .._memory import WORK_ENTRIES
from .._parallel import matmul
from ._residual_cores import FIRST_FACTOR, LAST_FACTOR, ResidualCore, mirror

# The estimate times this is the bound. It errs as far upwards as downwards, so the bound is at most
# the square of this, 1.25, times the norm.
MARGIN = 1.118
# exp(−z² / 2) is 10⁻⁷ for this z, which leaves 10⁻⁶ for the ten checks of a solve.
_DEVIATIONS = 5.68


def pilot_factors(
    cores: Sequence[ResidualCore], first: Array, columns: int, rng: np.random.Generator
) -> list[Array]:
    """At each bond, Gaussian combinations (W, `columns`) of the factor that begins as `first`."""
    factors = [first]
    for core in cores:
        factor = core.lifted(factors[-1])
        if factor.shape[1] > columns >= len(factor):
            factor = triangular_factor(factor.T).T
        elif factor.shape[1] > columns:
            mixing = gaussian(rng, (factor.shape[1], columns)) / math.sqrt(columns)
            factor = matmul(factor, mixing)
        factors.append(factor)
    return factors


def sample_count(cuts: int) -> int:
    """s, for this many cuts."""
    return math.ceil(_DEVIATIONS * math.sqrt(2 * max(cuts, 1) / 3) / (2 * math.log(MARGIN)))


def _samples(cores: Sequence[ResidualCore]) -> int:
    """s for a train. A bond that is narrow, or has few indices on one side, needs no cut."""
    least = sample_count(1)
    logs = np.cumsum([math.log(core.size) for core in cores])
    is_inner = np.minimum(logs - math.log(2), logs[-1] - logs) > math.log(least)
    return sample_count(sum(core.width > 2 * least for core, ok in zip(cores, is_inner) if ok))


def sketch_operations(cores: Sequence[ResidualCore]) -> float:
    """About the operations of `sketched_norm`; infinite if a factor would be too large to hold."""
    samples = _samples(cores)
    total, columns = 0.0, 1
    for core in cores:
        height = columns * core.size
        if height * core.width > WORK_ENTRIES:
            return math.inf
        kept = min(height, core.width, 2 * samples)
        cut = core.weight * height * kept * (3 * core.width + 2 * samples)
        # The pilot has half the columns.
        total += 1.5 * columns * core.column_operations + (1.2 * cut if kept < height else 0)
        columns = kept
    return total


def _cut(factor: Array, pilot: Array, samples: int, rng: np.random.Generator) -> Array:
    """The leading columns of a factor by the `pilot`, and combinations of the others."""
    leading = svd_split(matmul(factor.T, pilot))[0].conj()
    mixing = gaussian(rng, (len(leading), samples), leading.dtype) / math.sqrt(samples)
    mixing -= matmul(leading, matmul(adjoint(leading), mixing))
    return matmul(factor, np.hstack([leading, mixing]))


def sketched_norm(cores: Sequence[ResidualCore], rng: np.random.Generator) -> float:
    """An estimate of the norm, which is off by less than the factor `MARGIN`."""
    samples = _samples(cores)
    pilots = pilot_factors(mirror(cores[1:]), LAST_FACTOR, samples, rng)
    factor, ahead = FIRST_FACTOR, math.prod(core.size for core in cores)
    for core in cores:
        factor, pilot = core.lifted(factor), pilots.pop()
        ahead //= core.size
        if ahead <= samples:
            # The pilot is the whole right part.
            break
        if factor.shape[1] > len(factor) <= 2 * samples:
            factor = triangular_factor(factor.T).T
        elif factor.shape[1] > 2 * samples:
            factor = _cut(factor, pilot, samples, rng)
    return norm(matmul(factor.T, pilot))
