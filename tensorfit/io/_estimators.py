"""Estimators to records and arrays, and back."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from .._checks import Array
from ..estimators._als import ALSSolver
from ..estimators._base import Solver
from ..estimators._newton import TTNewtonSolver, TuckerNewtonSolver
from ..estimators._richardson import RiemannianRichardson
from ..runs._stopping import Row, StopReason
from ._archive import Archive
from ._header import Arrays, Record, choice, field, invalid
from ._parameters import decode_value, encode_value, is_left_out
from ._tensors import decode_tensor, encode_tensor

ESTIMATORS: dict[str, type[Solver]] = {
    "ALSSolver": ALSSolver,
    "RiemannianRichardson": RiemannianRichardson,
    "TTNewtonSolver": TTNewtonSolver,
    "TuckerNewtonSolver": TuckerNewtonSolver,
}


def encode_estimator(estimator: Solver) -> tuple[Record, Arrays]:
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
    record: Record = {"type": type(estimator).__name__, "parameters": parameters, "fit": None}
    if not hasattr(estimator, "solution_"):
        return record, {}
    solution, arrays = encode_tensor(estimator.solution_)
    reason = estimator.stop_reason_
    record["fit"] = {
        "solution": solution,
        "residual": encode_value(float(estimator.residual_), "residual_"),
        "stop_reason": reason.value if isinstance(reason, StopReason) else reason,
        "n_iter": int(estimator.n_iter_),
        "history": list(estimator.history_),
    }
    for name, column in estimator.history_.items():
        arrays[f"history_{name}"] = column.astype(np.int64 if column.dtype.kind == "i" else float)
    return record, arrays


def _read_history(fit: Record, archive: Archive) -> dict[str, Array]:
    """The columns in the file, and NaN for each that the release which wrote it did not have."""
    names = field(fit, "history", list)
    if not (names and all(isinstance(name, str) for name in names)):
        raise invalid("history", names, "a list of column names")
    history, length = {}, None
    for name in dict.fromkeys(names):
        history[name] = archive.read(f"history_{name}", ("float64", "int64"), (length,))
        length = len(history[name])
    for name in Row._fields:
        if name not in history:
            archive.reserve(history[names[0]].nbytes, "its history")
            history[name] = np.full(history[names[0]].shape, np.nan)
    return history


def _restore_fit(estimator: Solver, fit: Record, archive: Archive) -> None:
    residual = decode_value(field(fit, "residual", float, int, dict), "residual")
    if not isinstance(residual, float | int) or residual < 0:
        raise invalid("residual", residual, "a number that is at least zero")
    if (n_iter := field(fit, "n_iter", int)) < 0:
        raise invalid("n_iter", n_iter, "at least zero")
    reason: Any = field(fit, "stop_reason", str)
    with suppress(ValueError):
        reason = StopReason(reason)

    estimator.solution_ = decode_tensor(field(fit, "solution", dict), archive)
    estimator.ranks_ = estimator.solution_.ranks
    estimator.residual_ = residual
    estimator.converged_ = reason is StopReason.CONVERGED
    estimator.stop_reason_ = reason
    estimator.n_iter_ = n_iter
    estimator.history_ = _read_history(fit, archive)


def decode_estimator(record: Record, archive: Archive, path: str) -> Solver:
    """The estimator that `record` describes, whichever release wrote it.

    Parameters that the record lacks take their defaults. What this release lacks is warned of.
    """
    estimator = ESTIMATORS[choice(record, "type", ESTIMATORS)]()
    stored, known = field(record, "parameters", dict), estimator.get_params(deep=False)
    try:
        estimator.set_params(
            **{name: decode_value(value, name) for name, value in stored.items() if name in known}
        )
    except RecursionError:
        raise ValueError("header field 'parameters' is nested too deeply.") from None
    unknown = [f"the parameter {name!r} is ignored" for name in stored if name not in known]
    if (fit := field(record, "fit", dict, type(None))) is not None:
        _restore_fit(estimator, fit, archive)
        if not isinstance(estimator.stop_reason_, StopReason):
            unknown.append(f"stop_reason_ is the plain string {estimator.stop_reason_!r}")
    if unknown:
        warnings.warn(
            f"'{path}' was written by a newer tensorfit: {'; '.join(unknown)}. Upgrade tensorfit "
            "to read all of it.",
            UserWarning,
            stacklevel=3,
        )
    return estimator
