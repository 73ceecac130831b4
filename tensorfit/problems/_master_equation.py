"""The master equation of a network of reactions.

A reaction with the propensity a(x) takes the counts x to x + ν. It adds (I − S) diag(a) to A, where
S moves the probability of x to x + ν. The columns of I − S sum to zero, whatever a is.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from .. import _checks
from .._checks import Array
from .._linalg import INHERITED_NOISE, norm
from ..formats._functions import called
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..operators._constructors import DiagonalOperator
from ..operators._operator import TTOperator


def _by_mode(given: Any, name: str, order: int) -> dict[int, Any]:
    """A dict whose keys are modes, checked."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must be a dict with modes as keys, or {{}}; got {given!r}.")
    modes = [_checks.integer(key, f"a mode of {name}", minimum=0) for key in given]
    if max(modes, default=0) >= order:
        raise ValueError(
            f"{name} names mode {max(modes)}, but mode_sizes has only modes 0 to {order - 1}."
        )
    return dict(zip(modes, given.values()))


def _counts(given: Any, name: str, order: int) -> dict[int, int]:
    items = _by_mode(given, name, order).items()
    return {k: _checks.integer(count, f"{name} in mode {k}", minimum=0) for k, count in items}


def _rates(values: Any, name: str, count: int, hint: str = "") -> Array:
    """`count` propensities, checked. The `hint` is for a wrong shape."""
    if (
        isinstance(values, np.ndarray)
        and values.dtype.kind == "f"
        and not np.isfinite(values).all()
    ):
        raise ValueError(
            f"{name} contains NaN or inf. It must be finite even where the reaction cannot fire: "
            "divide by np.maximum(n, 1) in place of a count n."
        )
    rates = _checks.real_array(values, name)
    if rates.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {rates.shape}, but must give {count} values.{hint}")
    if rates.min() < 0:
        raise ValueError(
            f"{name} is negative, {rates.min():g}. Give the reverse reaction separately."
        )
    return np.broadcast_to(rates, count)


def _factors(rate: Any, used: dict[int, int], name: str, sizes: Sequence[int]) -> dict[int, Array]:
    """The factors of a propensity that is a product over the modes."""
    if _checks.is_scalar(rate):
        return {k: scipy.special.comb(np.arange(sizes[k]), count) for k, count in used.items()}
    if isinstance(rate, Mapping) and any(isinstance(key, tuple) for key in rate):
        raise TypeError(
            f"{name} has several modes as one key. Give a rate that is no product as a function "
            "of all counts, such as lambda x: x[:, 0] / (1 + x[:, 0] + x[:, 1])."
        )
    factors = {}
    for mode, factor in _by_mode(rate, name, len(sizes)).items():
        label, size = f"{name} in mode {mode}", sizes[mode]
        values = called(factor, np.arange(float(size)), label) if callable(factor) else factor
        factors[mode] = _rates(values, label, size)
    return factors


def _sampled(rate: Any, name: str, sizes: Sequence[int]) -> Tensor:
    """A propensity that is a function of all counts, or a tensor of its values."""
    if isinstance(rate, Tensor):
        _checks.same_sizes(rate.shape, name, sizes, "mode_sizes")
        return rate

    def checked(counts: Array) -> Array:
        hint = " It gets one state per row, and no time; the counts of species k are x[:, k]."
        return _rates(called(rate, counts, name), name, len(counts), hint)

    grids = [np.arange(size) for size in sizes]
    cores = TensorTrain.from_function(checked, grids, INHERITED_NOISE).cores
    for mode, core in enumerate(cores):
        # Where the rate ignores a species, an exact identity lets the reactions share their rank.
        mean = np.broadcast_to(core.mean(axis=1, keepdims=True), core.shape)
        if norm(core - mean) <= INHERITED_NOISE * norm(core):
            cores[mode] = mean
    return TensorTrain(cores)


def _terms(
    sizes: Sequence[int],
    factors: dict[int, Array],
    used: dict[int, int],
    made: dict[int, int],
    absorbing: bool,
) -> list[tuple[float, dict[int, Any]]]:
    """(I − S) diag(a) for an a with these `factors`, on the states where the reaction can fire."""
    leaving, arriving, changed = {}, {}, []
    for mode in {*factors, *used, *made}:
        size, change = sizes[mode], made.get(mode, 0) - used.get(mode, 0)
        counts = np.arange(size)
        rates = factors.get(mode, 1.0) * (counts >= used.get(mode, 0))
        inside = counts[(rates > 0) & (counts + change < size)]
        arriving[mode] = scipy.sparse.coo_array(
            (rates[inside], (inside + change, inside)), shape=(size, size)
        )
        leaving[mode] = scipy.sparse.diags(rates if absorbing else rates * (counts + change < size))
        changed += [mode] * (change != 0)
    if len(changed) > 1:
        return [(1.0, leaving), (-1.0, arriving)]
    # The two products differ in one mode at most, and so are one.
    return [(1.0, {**leaving, mode: leaving[mode] - arriving[mode]}) for mode in changed]


def master_equation(
    mode_sizes: Sequence[int], reactions: Iterable[Any], *, absorbing: bool = False
) -> TTOperator:
    """The A of p′ + A p = 0, where p[x] is the probability of x_k molecules of each species k.

    A reaction does not fire where it lacks a reactant, or where it would leave the grid. So no
    probability is lost; check that little of it reaches the last index of a mode.

    Parameters
    ----------
    mode_sizes : sequence of int
        Species k has 0, …, ``mode_sizes[k] - 1`` molecules.
    reactions : iterable of tuple
        Each is ``(rate, used, made)``, where `used` and `made` are dicts ``{mode: count}``. The
        `rate` gives the propensity, in one of these forms:

        * a number c, for mass action: c times the binomial coefficient (x_k over ``used[k]``) of
          each reactant. So 2 X → ∅ has the propensity c x (x − 1) / 2;
        * a dict ``{mode: f}``, for the product of the f(x_k). Each f is a function of an array of
          counts, or the vector of its values;
        * a function of an (m, d) array of counts, which is sampled to 12 digits, or a tensor of
          its values. The counts of species k are ``x[:, k]``.

        Only a number is multiplied by the terms of mass action.
    absorbing : bool, default=False
        Let reactions leave the grid, and lose their probability. Then ``1 - p.sum()`` is the error
        that the finite grid makes, in the sum of the moduli.

    Returns
    -------
    TTOperator
        A, minus the generator, for :func:`~tensorfit.evolve` and :func:`~tensorfit.steady_state`.

    Examples
    --------
    ∅ → X at the rate 2, and X → ∅ at the rate 1 per molecule:

    >>> from tensorfit import problems
    >>> problems.master_equation([3], [(2, {}, {0: 1}), (1, {0: 1}, {})]).to_dense()
    array([[ 2., -1.,  0.],
           [-2.,  3., -2.],
           [ 0., -2.,  2.]])
    """
    sizes = _checks.integers(mode_sizes, "mode_sizes")
    absorbing = _checks.flag(absorbing, "absorbing")
    if not isinstance(reactions, Iterable):
        raise TypeError(f"reactions must be a list of (rate, used, made), got {reactions!r}.")
    products, others = [], []
    for number, reaction in enumerate(reactions):
        name = f"reactions[{number}]"
        if not (isinstance(reaction, tuple | list) and len(reaction) == 3):
            raise TypeError(
                f"{name} must be (rate, {{mode: used}}, {{mode: made}}), got {reaction!r}. Put a "
                "single reaction in a list."
            )
        rate, label = reaction[0], f"the rate of {name}"
        used = _counts(reaction[1], f"the reactants of {name}", len(sizes))
        made = _counts(reaction[2], f"the products of {name}", len(sizes))
        if callable(rate) or isinstance(rate, Tensor):
            move = TTOperator.from_terms(sizes, _terms(sizes, {}, used, made, absorbing))
            others.append(move @ DiagonalOperator(_sampled(rate, label, sizes)))
            continue
        constant = _checks.nonnegative(rate, label) if _checks.is_scalar(rate) else 1.0
        terms = _terms(sizes, _factors(rate, used, label, sizes), used, made, absorbing)
        products += [(constant * sign, matrices) for sign, matrices in terms]
    return sum(others, TTOperator.from_terms(sizes, products))
