"""Conserved charges as users give and get them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON
from .._threads import single_blas_thread
from ..operators._charges import exchanged_charges, integer_multiple, mode_components
from ..operators._constructors import KroneckerSum
from ..operators._frobenius import SURELY_HERMITIAN
from ..operators._operator import TTOperator, check_operator
from ..sweeps._sector import Sector

_FORM = "sector must be a list of pairs (charges, total), such as [([0, 1], 3)]"


def conserved_charges(operator: TTOperator) -> list[list[Array]]:
    """A basis of the additive charges Q = Σ diag(q_k) that commute with an operator.

    The charge of an entry (i₁, …, i_d) is q₁[i₁] + ⋯ + q_d[i_d], such as a number of particles.
    The operator couples only entries with the same charge. Constants are left out of the basis.

    Parameters
    ----------
    operator : TTOperator
        A, in any gauge. A coupling below about 1e-12 of its entries counts as rounding noise.

    Returns
    -------
    list of list of ndarray
        For each charge, one vector of integers per mode, whose first entry is zero. The charges
        that move between indices come first. Then, for a mode whose indices fall into sets that
        the operator does not connect, come the indicators of all these sets but the first.

    See Also
    --------
    eigenpairs : Takes a charge and its total as `sector`.

    Examples
    --------
    >>> from tensorfit import conserved_charges, problems
    >>> (down,) = conserved_charges(problems.heisenberg_chain(3))
    >>> down
    [array([0, 1]), array([0, 1]), array([0, 1])]
    >>> conserved_charges(problems.ising_chain(3))
    []
    """
    shape = check_operator(operator)._known_sizes()
    with single_blas_thread():
        exchanged = exchanged_charges([operator._parts])
    components = mode_components([operator._parts])
    count = sum(int(numbers.max()) for numbers in components)
    remedy = "The operator is diagonal in a long mode, so each of its indices is conserved."
    _checks.require_memory(count * sum(shape), f"A basis of {count} charges", remedy)
    charges = [list(charge) for charge in zip(*exchanged)]
    for mode, numbers in enumerate(components):
        for number in range(1, numbers.max() + 1):
            charges.append([np.zeros(size, np.int64) for size in shape])
            charges[-1][mode][numbers == number] = 1
    return charges


def _vectors(charges: Any, name: str, shape: Sequence[int]) -> list[Array]:
    """One vector per mode, from those or from one for all."""
    listed = _checks.items(charges, name)
    if all(map(_checks.is_scalar, listed)):
        listed = [listed] * len(shape)
    vectors = [_checks.real_array(own, f"{name}[{mode}]", 1) for mode, own in enumerate(listed)]
    _checks.same_sizes(tuple(map(len, vectors)), name, shape, "the operator")
    return vectors


def _require_conserved(vectors: list[Array], name: str, operator: TTOperator, its: str) -> None:
    charge = KroneckerSum([scipy.sparse.diags(own - own.mean()) for own in vectors])
    image = charge @ operator
    if (size := image.log_norm()) > -math.inf:
        leak = math.exp((image - operator @ charge).log_norm() - size)
        if leak > SURELY_HERMITIAN:
            raise ValueError(
                f"{its} does not conserve {name}: their commutator is {leak:.1e} of their product. "
                f"conserved_charges({its}) lists the charges that it does conserve."
            )


def checked_sector(sector: Any, operator: TTOperator, mass: TTOperator | None) -> Sector | None:
    """The sector of some pairs (charges, total). It is not empty, and A and M conserve it."""
    if sector is None:
        return None
    if not isinstance(sector, list | tuple):
        raise TypeError(f"{_FORM}; got {type(sector).__name__}.")
    shape, rows, totals = operator.mode_sizes, [], []
    for number, pair in enumerate(sector):
        if not (isinstance(pair, list | tuple) and len(pair) == 2) or _checks.is_scalar(pair[0]):
            raise TypeError(f"{_FORM}, but sector[{number}] is no such pair.")
        name = f"the charges of sector[{number}]"
        vectors = _vectors(pair[0], name, shape)
        total = _checks.real_number(pair[1], f"the total of sector[{number}]")
        for its, own in ("operator", operator), ("mass", mass):
            if own is not None:
                _require_conserved(vectors, name, own, its)
        steps = np.concatenate([own - own.min() for own in vectors])
        if (integers := integer_multiple(steps)) is None:
            raise ValueError(
                f"{name} must differ by multiples of one step, with at most 10,000 from the "
                "least to the largest in a mode. Give integers, or halves."
            )
        step = steps.max() / integers.max() if steps.any() else 1.0
        least, most = (sum(map(extreme, vectors)) for extreme in (np.min, np.max))
        count = (total - least) / step
        if not 0 <= round(count) <= round((most - least) / step) or (
            abs(count - round(count)) > math.sqrt(EPSILON) * (1 + abs(count))
        ):
            raise ValueError(
                f"sector[{number}] is empty: its charges sum to values from {least:g} to {most:g} "
                f"in steps of {step:g}, and not to {total:g}. Choose one of those."
            )
        rows.append(integers)
        totals.append(round(count))
    if not rows:
        return None
    result = Sector(np.split(np.array(rows), np.cumsum(shape[:-1]), axis=1), np.array(totals))
    if not result.dimension:
        raise ValueError(
            "sector is empty: no index has all these totals, though each lies in its own range. "
            "Check their parities, and whether the charges depend on each other."
        )
    return result
