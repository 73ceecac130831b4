"""Estimators to records and arrays, and back. An estimator is saved once it is in `ESTIMATORS`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sklearn.base import BaseEstimator

from ..eigen._run import EigenRow
from ..estimators._als import ALSSolver
from ..estimators._completion import TensorCompletion
from ..estimators._eigen import EigenSolver
from ..estimators._evolution import EvolutionSolver
from ..estimators._newton import TTNewtonSolver, TuckerNewtonSolver
from ..estimators._regressor import TTRegressor
from ..estimators._richardson import RiemannianRichardson
from ..evolution._integrator import StepRow
from ..linear._monitor import Row
from ..runs._reasons import StopReason
from ..samples._run import SampleRow
from ._archive import Archive
from ._attributes import (
    ARRAY,
    COUNT,
    FLAG,
    NAMES,
    NORM,
    OTHER_TENSOR,
    PLAIN,
    REASON,
    SOLUTION,
    TENSOR_LIST,
    Kind,
    history,
)
from ._header import Arrays, Record, choice, field
from ._parameters import decode_value, encode_value, is_left_out


class Layout(NamedTuple):
    """What a file holds of an estimator, besides its parameters."""

    cls: type[BaseEstimator]
    # The kind of each fitted attribute, by its name without the final underscore.
    stored: Mapping[str, Kind]
    # How to work out a fitted attribute from the others, if it is not stored or a file lacks it.
    derived: Mapping[str, Callable[[Any], Any]] = {}
    # For a parameter that earlier files lack, the value that behaves as their release did.
    former: Mapping[str, Any] = {}
    # The kinds of the fitted attributes that only some fits have.
    optional: Mapping[str, Kind] = {}


_LINEAR_FIT = {
    "solution": SOLUTION,
    "residual": NORM,
    "residual_is_bound": FLAG,
    "stop_reason": REASON,
    "n_iter": COUNT,
    "history": history(Row._fields),
}
_LINEAR_DERIVED: dict[str, Callable[[Any], Any]] = {
    "residual_is_bound": lambda solver: False,
    "ranks": lambda solver: solver.solution_.ranks,
    "converged": lambda solver: solver.stop_reason_ is StopReason.CONVERGED,
}
_EIGEN_FIT = {
    "eigenvalues": ARRAY,
    "eigenvectors": TENSOR_LIST,
    "residuals": ARRAY,
    "residual": NORM,
    "residual_is_bound": FLAG,
    "scale": NORM,
    "stop_reason": REASON,
    "n_iter": COUNT,
    "history": history(EigenRow._fields),
}
_EVOLUTION_FIT = {
    "states": TENSOR_LIST,
    "times": ARRAY,
    "errors": ARRAY,
    "t": NORM,
    "state": OTHER_TENSOR,
    "method": PLAIN,
    "stop_reason": REASON,
    "n_iter": COUNT,
    "history": history(StepRow._fields),
}
_CONVERGED = {"converged": _LINEAR_DERIVED["converged"]}
_SAMPLE_FIT = {
    "solution": SOLUTION,
    "residual": NORM,
    "held_out_error": NORM,
    "stop_reason": REASON,
    "n_iter": COUNT,
    "history": history(SampleRow._fields),
}
_SAMPLE_DERIVED = {**_CONVERGED, "ranks": _LINEAR_DERIVED["ranks"]}
_REGRESSOR_FIT = {
    **_SAMPLE_FIT,
    "intercept": PLAIN,
    "bounds": ARRAY,
    "basis_means": ARRAY,
    "nodes": ARRAY,
    "weights": ARRAY,
    "n_features_in": COUNT,
}


def _last_state(solver: EvolutionSolver) -> Any:
    """X at `t_` for a file that lacks it: the last output, or None if that is an earlier one."""
    return solver.states_[-1] if solver.t_ in solver.times_[-1:] else None


ESTIMATORS = {
    "ALSSolver": Layout(ALSSolver, _LINEAR_FIT, _LINEAR_DERIVED),
    "EigenSolver": Layout(
        EigenSolver,
        _EIGEN_FIT,
        {**_CONVERGED, "residual_is_bound": lambda solver: False},
        former={"value_tol": None},
    ),
    "EvolutionSolver": Layout(
        EvolutionSolver,
        _EVOLUTION_FIT,
        {**_CONVERGED, "state": _last_state, "method": lambda solver: "collocation"},
        former={"method": "collocation"},
    ),
    "RiemannianRichardson": Layout(RiemannianRichardson, _LINEAR_FIT, _LINEAR_DERIVED),
    "TTNewtonSolver": Layout(TTNewtonSolver, _LINEAR_FIT, _LINEAR_DERIVED),
    "TTRegressor": Layout(
        TTRegressor,
        _REGRESSOR_FIT,
        {**_SAMPLE_DERIVED, "degrees": lambda model: tuple(n - 1 for n in model.solution_.shape)},
        optional={"feature_names_in": NAMES},
    ),
    "TensorCompletion": Layout(TensorCompletion, _SAMPLE_FIT, _SAMPLE_DERIVED),
    "TuckerNewtonSolver": Layout(
        TuckerNewtonSolver, _LINEAR_FIT, _LINEAR_DERIVED, former={"model": "laplace"}
    ),
}


def encode_estimator(estimator: BaseEstimator) -> tuple[Record, Arrays]:
    """The record and the arrays of an estimator, with a warning for each parameter left out."""
    parameters = {}
    for name, value in estimator.get_params(deep=False).items():
        if is_left_out(value):
            warnings.warn(
                f"The parameter {name} ({type(value).__name__}) cannot be stored without pickle, "
                f"and is saved as None. After load, restore it with set_params({name}=...).",
                UserWarning,
                stacklevel=4,
            )
            value = None
        parameters[name] = encode_value(value, name)
    classname = type(estimator).__name__
    fit: Record = {}
    arrays: Arrays = {}
    layout = ESTIMATORS[classname]
    present = {
        name: kind for name, kind in layout.optional.items() if hasattr(estimator, f"{name}_")
    }
    stored = {**layout.stored, **present}
    if any(hasattr(estimator, f"{name}_") for name in stored):
        for name, kind in stored.items():
            fit[name], own = kind.encode(getattr(estimator, f"{name}_"), name)
            arrays.update(own)
    return {"type": classname, "parameters": parameters, "fit": fit or None}, arrays


def _restore_fit(estimator: BaseEstimator, layout: Layout, fit: Record, archive: Archive) -> None:
    for name, kind in layout.stored.items():
        if name in fit or name not in layout.derived:
            setattr(estimator, f"{name}_", kind.decode(fit, name, archive))
    for name, kind in layout.optional.items():
        if name in fit:
            setattr(estimator, f"{name}_", kind.decode(fit, name, archive))
    for name, derive in layout.derived.items():
        if not hasattr(estimator, f"{name}_"):
            setattr(estimator, f"{name}_", derive(estimator))


def decode_estimator(record: Record, archive: Archive, path: str) -> BaseEstimator:
    """The estimator that `record` describes, whichever release wrote it.

    A parameter that the record lacks takes its former value, or else its default. What this
    release lacks is warned of.
    """
    layout = ESTIMATORS[choice(record, "type", ESTIMATORS)]
    estimator = layout.cls(**layout.former)
    stored = field(record, "parameters", dict)
    known = estimator.get_params(deep=False)
    try:
        estimator.set_params(
            **{name: decode_value(value, name) for name, value in stored.items() if name in known}
        )
        if (fit := field(record, "fit", dict, type(None))) is not None:
            _restore_fit(estimator, layout, fit, archive)
    except RecursionError:
        raise ValueError("its header is nested too deeply.") from None
    unknown = [f"the parameter {name!r} is ignored" for name in stored if name not in known]
    if type(reason := getattr(estimator, "stop_reason_", None)) is str:
        unknown.append(f"stop_reason_ is the plain string {reason!r}")
    if unknown:
        warnings.warn(
            f"'{path}' was written by a newer tensorfit: {'; '.join(unknown)}. Upgrade tensorfit "
            "to read all of it.",
            UserWarning,
            stacklevel=3,
        )
    return estimator
