"""The steady state of a master, Fokker–Planck or Lindblad equation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from .._heap import KeptHeap
from .._linalg import is_complex, norm
from .._threads import single_blas_thread
from ..evolution._invariants import total_is_noise
from ..evolution._steady import Found, NullSearch, angle
from ..formats import _cores
from ..formats._coercion import as_tensor
from ..formats._train import TensorTrain
from ..manifolds._geometry import TRAIN
from ..operators._operator import TTOperator, check_operator
from ..operators._system import scaled_operator
from ..runs._limits import rank_limits
from ..runs._reasons import StopReason
from ._estimator import checked_budget
from ._evolution_arguments import checked_weights

# The accuracy of a search from another start, and the angle to the first result, in multiples of
# it, from which the two are different states.
_SECOND_TOL = 1e-4
_DIFFERENT = 100

_REMEDIES = {
    StopReason.MAX_TIME: "It ran out of time. Raise max_time, or pass the result as x0.",
    StopReason.ROUNDING_LEVEL: "Rounding errors are the limit. Raise tol.",
    StopReason.STALLED: "The iteration has stopped improving. There may be no steady state, or "
    "several. Check the operator, or pass a late state of evolve as x0.",
}


def steady_state(
    operator: TTOperator,
    *,
    weights: Any = None,
    tol: float = 1e-6,
    x0: Any = None,
    max_rank: Any = None,
    max_iter: int = 100,
    max_time: float | None = None,
    random_state: Seed = None,
) -> TensorTrain:
    """The X with A X = 0 and ``X.sum(weights=weights)`` = 1.

    It is the limit of X' + A X = 0 for a Markov generator, a Fokker–Planck or a Lindblad operator,
    of either sign. A second, coarser search from another start tests whether it is unique.

    Parameters
    ----------
    operator : TTOperator
        A.
    weights : sequence of array_like, optional
        One vector per mode; ones by default. For a density, the weights of a quadrature. For a
        density matrix, the vectors that give its trace.
    tol : float, default=1e-6
        The bound on the estimated relative error of X, and on the true residual
        ‖A X‖ / (‖A‖ ‖X‖). Here ‖A‖ is the root mean square of the singular values.
    x0 : TensorTrain, TuckerTensor or array_like, optional
        A start. By default the product of the weights.
    max_rank : int or sequence of int, optional
        A limit on the ranks.
    max_iter : int, default=100
        The most iterations of a search, of two passes over the cores each.
    max_time : float, optional
        The seconds after which to stop.
    random_state : int or numpy.random.Generator, optional
        The source of the second start, and of the samples that find new directions. None stands
        for the seed 0.

    Returns
    -------
    TensorTrain
        X. If there is no steady state, the mode that decays most slowly.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If X misses `tol`, if there is no steady state with such a sum, or if there are several.

    Examples
    --------
    The first protein is made at the rate 0.7 and decays at the rate 0.07:

    >>> import numpy as np
    >>> from tensorfit import problems, steady_state
    >>> p = steady_state(problems.signalling_cascade(d=2, n=40))
    >>> round(p.sum(weights=[np.arange(40), np.ones(40)]), 3)
    10.0
    """
    budget = checked_budget(max_iter, max_time)
    tol = _checks.nonnegative(tol, "tol")
    rng = _checks.generator(0 if random_state is None else random_state)
    start = None if x0 is None else as_tensor(x0, "x0", check_operator(operator).mode_sizes).to_tt()
    shape = check_operator(operator)._known_sizes() if start is None else start.shape
    operator = operator._sized(shape)
    vectors = [np.ones(n) for n in shape] if weights is None else checked_weights(weights, shape)
    starts = [TensorTrain.rank_one([vector.conj() for vector in vectors]), _point(vectors, rng)]
    if start is not None:
        if start.log_norm() == -math.inf:
            raise ValueError("x0 is zero, which is no start. Leave it out.")
        starts.insert(0, start)
    in_complex = any(map(is_complex, [operator, *starts]))
    limits = rank_limits(TRAIN, shape, None, max_rank, max(operator.ranks) + 1, in_complex).ranks

    with single_blas_thread(), KeptHeap():
        scaled = scaled_operator(operator)
        if not scaled.size:
            raise ValueError("operator is zero, so every tensor is a steady state.")
        search = NullSearch(scaled, vectors, complex if in_complex else float, limits, rng, budget)
        found = _slowest(search, [x.round(max_rank=limits or None) for x in starts], tol)
        unit = math.ldexp(scaled.size, min(scaled.exponent, 1000))
        complaint = _complaint(search, found, starts[1:], tol, unit)
        state = found.train
        if total_is_noise(vectors, state._slices):
            complaint = complaint or (
                "found a null vector whose weighted sum is zero, so no steady state has the sum 1. "
                "Check weights. The result has norm one."
            )
        else:
            total, exponent = _cores.scaled_inner(starts[-2]._slices, state._slices)
            state = state._scaled(1 / total, -exponent)
    if complaint:
        _checks.warn(f"steady_state {complaint}", ConvergenceWarning)
    return state


def _point(weights: Sequence[Array], rng: np.random.Generator) -> TensorTrain:
    """A random point mass. It lies in one closed class of a Markov chain, and an even start in all.

    Entries without weight, such as coherences, are random.
    """
    vectors = []
    for vector in weights:
        chosen = rng.choice(len(vector), p=(np.abs(vector) / norm(vector)) ** 2)
        entries = (vector == 0) * rng.uniform(0, 0.5, len(vector))
        entries[chosen] = 1
        vectors.append(entries)
    return TensorTrain.rank_one(vectors)


def _slowest(search: NullSearch, starts: Sequence[TensorTrain], tol: float) -> Found:
    """The result from the first start; or from another, if the first led to a faster mode.

    A symmetry of a start can hide the null vector from it.
    """
    best = search.run(starts[0], tol)
    for start in starts[1:]:
        if best.rate:
            found = search.run(start, tol, best)
            if found.reason is StopReason.CONVERGED and abs(found.rate) < abs(best.rate):
                best = found
    return best


def _complaint(
    search: NullSearch, found: Found, others: Sequence[TensorTrain], tol: float, unit: float
) -> str:
    """What is wrong with a result, if anything. `unit` is the size of the user's operator."""
    if found.rate:
        return (
            "found that no steady state exists: the mode nearest to one has the eigenvalue "
            f"{unit * found.rate:.3g}, and is returned. Check the boundary conditions, and whether "
            "probability leaks out of the last states."
        )
    if found.residual <= tol and found.reason is not StopReason.MAX_TIME:
        loose = max(tol, _SECOND_TOL)
        for other in others:
            second = search.run(other, loose, found)
            if second.reason is StopReason.MAX_TIME:
                return "ran out of time before it could test that its result is unique."
            # Among many null vectors a search can wander for ever, so it need not have converged.
            gap = angle(found.train._slices, second.train._slices)
            if second.is_null and gap > min(_DIFFERENT * loose, 0.3):
                return (
                    "found that the steady state is not unique: another start led to another one, "
                    "so the result is one of many. For the one that a given state tends to, use "
                    "evolve with a long time."
                )
    if found.reason is StopReason.CONVERGED:
        return ""
    return (
        f"stopped at a residual of {found.residual:.2e} and an estimated error of "
        f"{min(found.error, 1):.2e}, with tol={tol:.2e}, at rank {max(found.train.ranks)}. "
        f"{_REMEDIES.get(found.reason, found.reason.message)}"
    )
