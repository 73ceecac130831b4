"""The arguments of a search for eigenpairs, checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from ..eigen._problem import EigenProblem, block_limits
from ..formats._coercion import as_tensor
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..operators._frobenius import ScaledOperator
from ..operators._operator import TTOperator, check_operator
from ..operators._system import scaled_operator
from ..runs._budget import Budget
from ._mass import checked_mass, require_definite
from ._sectors import checked_sector

# The spares: this many, and one more for so many wanted vectors. More of them find a level that
# the start has misplaced more surely, and slow the first sweeps.
_SPARES, _WANTED_PER_SPARE = 1, 4
# The scaled pencil has a size near one, so any value meets this. It keeps an infinity out.
_LOOSEST_VALUE_TOL = 1e30


def _sized(operator: Any, mass: Any) -> tuple[TTOperator, TTOperator | None]:
    """Both operators, each with the open mode sizes that the other knows."""
    check_operator(operator)
    if mass is not None:
        checked_mass(mass, operator.mode_sizes)
        operator = operator._sized(mass.mode_sizes)
        mass = mass._sized(operator.mode_sizes)
    operator._known_sizes()
    return operator, mass


def _hermitian(operator: TTOperator, name: str) -> ScaledOperator:
    scaled = scaled_operator(operator)
    if not scaled.hermitian:
        raise ValueError(
            f"{name} is not symmetric (Hermitian, if complex). If it should be, pass "
            f"({name} + {name}.H) / 2. For singular values use operator.H @ operator, and for the "
            "null vector of a generator use steady_state."
        )
    return scaled


def _guesses(x0: Any, name: str, shape: Sequence[int], is_complex: bool) -> list[TensorTrain]:
    """The nonzero trains that `x0` holds, in the type of the problem."""
    if x0 is None:
        return []
    is_list = isinstance(x0, list | tuple) and all(
        isinstance(item, Tensor) or np.shape(item) in (tuple(shape), (math.prod(shape),))
        for item in x0
    )
    trains = [as_tensor(item, name, shape).to_tt() for item in (x0 if is_list else [x0])]
    if not is_complex:
        parts = ([x.real, x.imag] if x.dtype.kind == "c" else [x] for x in trains)
        trains = [part for both in parts for part in both]
    return [train for train in trains if train.log_norm() > -math.inf]


def _room(limits: Sequence[int], shape: Sequence[int]) -> int:
    """How many independent vectors every core can hold under these limits."""
    beside_bonds = (limit * min(pair) for limit, *pair in zip(limits, shape, shape[1:]))
    return min([math.prod(shape), *beside_bonds])


def checked_problem(
    operator: Any,
    mass: Any,
    k: Any,
    tol: Any,
    value_tol: Any,
    max_rank: Any,
    x0: Any,
    x0_name: str,
    sector: Any,
    rng: np.random.Generator,
    budget: Budget,
) -> EigenProblem:
    """The problem that these arguments describe. `x0_name` stands for `x0` in errors."""
    wanted = _checks.integer(k, "k")
    tol = _checks.nonnegative(tol, "tol")
    value_tol = None if value_tol is None else _checks.nonnegative(value_tol, "value_tol")
    operator, mass = _sized(operator, mass)
    shape = operator.mode_sizes
    sector = checked_sector(sector, operator, mass)
    dimension = math.prod(shape) if sector is None else sector.dimension
    if wanted > dimension:
        raise ValueError(
            f"k={wanted} is above the dimension {dimension} of the "
            f"{'operator' if sector is None else 'sector'}, which has only that many eigenpairs. "
            "Lower k."
        )
    carried = wanted + _SPARES + wanted // _WANTED_PER_SPARE
    _checks.require_memory(sum(shape) * carried**2, f"A block of {wanted} vectors", "Lower k.")
    parts = [operator] if mass is None else [operator, mass]
    is_complex = any(part.dtype.kind == "c" for part in parts)
    channels = sum(max(part.ranks) for part in parts)
    limits = block_limits(shape, carried, channels, max_rank, is_complex)
    if _room(limits, shape) < wanted:
        raise ValueError(
            f"max_rank={max_rank} leaves no room for k={wanted} independent vectors, which share "
            f"their ranks. Raise it to at least {math.ceil(wanted / min(shape))}, or lower k."
        )
    guesses = _guesses(x0, x0_name, shape, is_complex)
    if sector is not None:
        # A guess from another sector would only take the place of a vector of the start.
        inside = (TensorTrain._from_slices(sector.projected(x._unit()._slices)) for x in guesses)
        guesses = [x for x in inside if x.norm() > 0.5]
    problem = EigenProblem(
        operator=_hermitian(operator, "operator"),
        mass=None if mass is None else _hermitian(mass, "mass"),
        wanted=wanted,
        carried=min(carried, _room(limits, shape), dimension),
        tol=tol,
        limits=limits,
        guesses=guesses,
        rng=rng,
        budget=budget,
        sector=sector,
    )
    if value_tol is not None:
        problem.value_tol = min(problem.scaled_value(value_tol), _LOOSEST_VALUE_TOL)
    if mass is not None:
        require_definite(mass, budget)
    return problem
