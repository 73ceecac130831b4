"""MATLAB cell arrays of cores, as TT-Toolbox and TTeMPS hold them."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .. import _checks
from .._checks import Array
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..io._atomic import replacing
from ..operators._operator import TTOperator
from ._cores import from_cores, to_cores
from ._matfile import read_cell

_AXES = {"tensor": 3, "operator": 4}
_LAYOUTS = {"tensor": "a tensor, r x n x r'", "operator": "an operator, r x n x n x r'"}
# MATLAB's limit on one variable in a version 7 file.
_MAX_BYTES = 2**31


def _core(item: Any, name: str) -> Array:
    """One cell as a real array, without the trailing axes of size 1 that MATLAB would drop."""
    if scipy.sparse.issparse(item):
        item = item.toarray()
    if np.asarray(item).dtype.kind not in "biufc" or not item.size:
        raise ValueError(f"{name} is empty or not numeric. Each cell must hold one core.")
    core = _checks.real_array(item, name)
    while core.ndim > 2 and core.shape[-1] == 1:
        core = core[..., 0]
    return core


def _padded(core: Array, axes: int) -> Array:
    return core.reshape(core.shape + (1,) * (axes - core.ndim))


def _misfit(cores: Sequence[Array], name: str, axes: int) -> str | None:
    """Why these are not the cores of a train with `axes` axes each, or None if they are."""
    rank = 1
    for number, core in enumerate(cores, 1):
        shape = _padded(core, axes).shape
        cell = f"{name}{{{number}}} is {' x '.join(map(str, core.shape))}"
        if len(shape) > axes:
            return f"{cell}, which is more than {axes} dimensions"
        if shape[0] != rank:
            return f"{cell} but must start with rank {rank}"
        if shape[1] != shape[-2]:
            return f"{cell}, and its mode is not square"
        rank = shape[-1]
    return None if rank == 1 else f"{cell} but must end with rank 1"


def _axes(cores: Sequence[Array], name: str, kind: str | None) -> int:
    """The number of axes the cores had before MATLAB dropped the trailing ones."""
    misfits = {each: _misfit(cores, name, axes) for each, axes in _AXES.items()}
    fitting = [each for each, misfit in misfits.items() if misfit is None]
    if kind in fitting or (kind is None and len(fitting) == 1):
        return _AXES[kind or fitting[0]]
    if kind is None and fitting:
        raise ValueError(
            f"the cores in {name!r} fit both a tensor and an operator, since MATLAB drops trailing "
            "dimensions of size 1. Pass kind='tensor' or kind='operator'."
        )
    reasons = " ".join(
        f"As {_LAYOUTS[each]}: {misfits[each]}." for each in _AXES if kind in (None, each)
    )
    remedy = (
        f"They fit kind={fitting[0]!r}."
        if fitting
        else "Save core2cell(x) from TT-Toolbox, not core(x); or x.U from TTeMPS, after converting "
        "a TTeMPS_op_laplace to a TTeMPS_op."
    )
    raise ValueError(f"the sizes of the cores in {name!r} do not fit. {reasons} {remedy}")


def load_mat(
    path: str | os.PathLike[str], variable: str | None = None, *, kind: str | None = None
) -> TensorTrain | TTOperator:
    """Read a tensor or an operator from a cell array of cores in a MATLAB file.

    The cell array is what TT-Toolbox's ``core2cell(x)`` gives, or ``x.U`` in TTeMPS: a row or a
    column of cores of size r × n × r' for a tensor, or r × n × n × r' for an operator. Entry
    ``x(i, j, k)`` becomes ``x[i - 1, j - 1, k - 1]``, so MATLAB's ``x(:)`` is
    ``x.to_dense().ravel(order="F")``.

    Read only files that you trust: SciPy parses them, and a corrupt one can crash it.

    Parameters
    ----------
    path : str or path-like
        A file saved with ``-v7`` (MATLAB's default) or ``-v6``. No suffix is added.
    variable : str, optional
        The name of the cell array. Needed if the file has several.
    kind : {"tensor", "operator"}, optional
        What the cores must be. MATLAB drops trailing dimensions of size 1, so the last core of an
        operator looks like that of a tensor. By default both readings are checked against the
        ranks of all cores, and the file is refused unless exactly one fits. Both fit when every
        core is a single number.

    Returns
    -------
    TensorTrain or TTOperator

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, without such cores, or in another format, such as
        ``-v7.3`` or Octave's text. The message names the file and the remedy.
    TypeError
        If the cores are complex.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tensorfit import interop, problems
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "laplace.mat")
    ...     interop.save_mat(path, problems.laplace(d=3, n=4), "A")
    ...     interop.load_mat(path, "A", kind="operator").mode_sizes
    (4, 4, 4)
    """
    file = _checks.file_name(path)
    _checks.option(kind, "kind", (*_AXES, None))
    if variable is not None and not isinstance(variable, str):
        raise TypeError(f"variable must be the name of a cell array or None, got {variable!r}.")
    try:
        name, items = read_cell(file, variable)
        cores = [_core(item, f"{name}{{{number}}}") for number, item in enumerate(items, 1)]
        axes = _axes(cores, name, kind)
    except (TypeError, ValueError) as error:
        category = TypeError if isinstance(error, TypeError) else ValueError
        raise category(f"Cannot read {file}: {error}") from error.__cause__
    return from_cores([_padded(core, axes) for core in cores])


def save_mat(
    path: str | os.PathLike[str],
    obj: TensorTrain | TuckerTensor | TTOperator,
    variable: str = "cores",
    *,
    compress: bool = True,
) -> None:
    """Write a tensor or an operator to a MATLAB file, as a 1 × d cell array of cores.

    In MATLAB, ``cell2core(tt_tensor, cores)`` or ``cell2core(tt_matrix, cores)`` makes a
    TT-Toolbox object of it, and ``TTeMPS(cores)`` or ``TTeMPS_op(cores)`` a TTeMPS one.

    Parameters
    ----------
    path : str or path-like
        Exactly the file to write; no suffix is added. An earlier file is replaced as a whole, and
        only once the new one is complete.
    obj : TensorTrain, TuckerTensor or TTOperator
        A Tucker tensor is converted to a train. The cores of an operator become dense.
    variable : str, default="cores"
        The name of the cell array.
    compress : bool, default=True
        Compress the file, as ``-v7`` does. Without that it is as ``-v6`` writes it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tensorfit import TensorTrain, interop
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "x.mat")
    ...     interop.save_mat(path, TensorTrain.random((4, 5, 6), rank=2, random_state=0))
    ...     interop.load_mat(path)
    TensorTrain(order=3, shape=(4, 5, 6), ranks=(1, 2, 2, 1), norm=1)
    """
    file, compress = _checks.file_name(path), _checks.flag(compress, "compress")
    if not isinstance(variable, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", variable):
        raise ValueError(
            "variable must be a MATLAB name: a letter, then at most 62 letters, digits or "
            f"underscores; got {variable!r}."
        )
    cores = to_cores(obj, "obj")
    if (size := sum(core.nbytes for core in cores)) >= _MAX_BYTES:
        raise ValueError(
            f"The dense cores of obj take {size / 2**30:.3g} GiB, and a variable in a MAT-file "
            "holds less than 2 GiB. Lower the ranks, or use tensorfit.save."
        )
    # Filled one by one, since NumPy would merge cores of equal shape into one array.
    cell = np.empty((1, len(cores)), dtype=object)
    for mode, core in enumerate(cores):
        cell[0, mode] = core
    with replacing(file) as stream:
        scipy.io.savemat(stream, {variable: cell}, do_compression=compress)
