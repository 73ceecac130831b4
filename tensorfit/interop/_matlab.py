"""MATLAB files, as TT-Toolbox, tamen and TTeMPS users have them."""

from __future__ import annotations

import os
import re

import numpy as np
import scipy.io

from .. import _checks
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..io._atomic import replacing
from ..operators._operator import TTOperator
from ._cores import to_cores
from ._mat_layouts import KINDS, from_variable
from ._matfile import read_variable

# MATLAB's limit on one variable in a version 7 file.
_MAX_BYTES = 2**31


def load_mat(
    path: str | os.PathLike[str], variable: str | None = None, *, kind: str | None = None
) -> TensorTrain | TTOperator:
    """Read a tensor or an operator from a MATLAB file.

    The variable is one of these, real or complex:

    - a ``tt_tensor`` or a ``tt_matrix`` of TT-Toolbox;
    - a row or a column of cells, as ``core2cell(x)`` in TT-Toolbox and ``x.U`` in TTeMPS give,
      with cores of size r × n × r' for a tensor, or r × n × n × r' for an operator;
    - a d × R cell array of tamen, which is the sum of its columns. The cores of a vector are
      r × n × 1 × r', and a Kronecker product may have sparse n × n cells, which stay sparse.

    Entry ``x(i, j, k)`` becomes ``x[i - 1, j - 1, k - 1]``, so MATLAB's ``x(:)`` is
    ``x.to_dense().ravel(order="F")``.

    Read only files that you trust: SciPy or h5py parses them, and a corrupt one can crash it.

    Parameters
    ----------
    path : str or path-like
        A file saved with ``-v7`` (MATLAB's default), ``-v6``, or ``-v7.3``, which needs h5py. No
        suffix is added.
    variable : str, optional
        The name of the variable. By default it is the only cell array of numbers in the file, or
        else the only TT-Toolbox object.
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
        Octave's text; or if the variable is a ``classdef`` object, as those of TTeMPS are. The
        message names the file and the remedy.
    ImportError
        If the file is of version 7.3 and h5py is not installed.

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
    _checks.option(kind, "kind", (*KINDS, None))
    if variable is not None and not isinstance(variable, str):
        raise TypeError(
            f"variable must be the name of a MATLAB variable or None, got {variable!r}."
        )
    try:
        name, value = read_variable(file, variable)
        return from_variable(value, name, kind)
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}") from error.__cause__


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
