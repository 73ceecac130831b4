"""`save` and `load`."""

from __future__ import annotations

import os
from typing import Any

from sklearn.base import BaseEstimator

from .. import _checks
from ..formats._tensor import Tensor
from ..operators._operator import TTOperator
from ._archive import Archive, write_arrays
from ._atomic import replacing
from ._estimators import ESTIMATORS, decode_estimator, encode_estimator
from ._header import Arrays, Record, choice, encode_header, read_header
from ._operators import OPERATORS, decode_operator, encode_operator
from ._tensors import TENSORS, decode_tensor, encode_tensor

_CLASSES: dict[str, type] = {
    **TENSORS,
    **OPERATORS,
    **{name: layout.cls for name, layout in ESTIMATORS.items()},
}


def _encode(obj: Any) -> tuple[Record, Arrays]:
    # A subclass is refused too: it would come back as its base class, without its own state.
    if type(obj) not in _CLASSES.values():
        raise TypeError(
            f"obj is a {type(obj).__name__}, which cannot be saved. Pass exactly one of "
            f"{', '.join(_CLASSES)}, not a container or a subclass of them."
        )
    if isinstance(obj, Tensor):
        return encode_tensor(obj)
    return encode_operator(obj) if isinstance(obj, TTOperator) else encode_estimator(obj)


def save(path: str | os.PathLike[str], obj: Tensor | TTOperator | BaseEstimator) -> None:
    """Write a tensor, an operator or an estimator to a versioned ``.npz`` file without pickle.

    The file is replaced in one step: whenever the process fails or is killed, `path` holds either
    what it held before or the whole new file. Operators stay sparse. Every later release reads
    the file, which is not so for a pickle.

    Parameters
    ----------
    path : str or path-like
        The file, in a folder that exists. No suffix is added. A symbolic link is followed, and a
        file that is replaced keeps its permissions.
    obj : TensorTrain, TuckerTensor, TTOperator or estimator
        What to store. An estimator, fitted or not, is stored with all its parameters, and a
        ``numpy.random.default_rng`` generator among them with its current state.

    Warns
    -----
    UserWarning
        If an estimator has a ``callback``, or a ``random_state`` that is a ``RandomState`` or a
        generator not of the PCG64 family. These are saved as None.

    See Also
    --------
    load : Read the file back.

    Examples
    --------
    A callback checkpoints a fit, and ``x0`` resumes it:

    >>> import pathlib, tempfile
    >>> from tensorfit import ALSSolver, load, problems, save
    >>> operator = problems.anisotropic_diffusion(d=4, n=10)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "checkpoint.npz")
    ...     solver = ALSSolver(tol=1e-2, callback=lambda progress: save(path, progress.solution))
    ...     _ = solver.fit(operator, rhs)
    ...     ALSSolver(tol=1e-6).fit(operator, rhs, x0=load(path)).converged_
    True
    """
    name = _checks.file_name(path)
    record, arrays = _encode(obj)
    header = encode_header(record, arrays)
    with replacing(name) as file:
        write_arrays(file, {"tensorfit": header, **arrays})


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**32) -> Any:
    """Read what :func:`save` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file.
    max_bytes : int, default=2**32
        The most data that the file may claim; 4 GiB by default. This counts its unpacked arrays,
        and the memory implied by an operator's mode sizes and ranks. A larger claim is refused
        before it is allocated.

    Returns
    -------
    TensorTrain, TuckerTensor, TTOperator or estimator
        An object of the class that was saved, with exactly the same numbers.

    Raises
    ------
    ValueError
        If the file is truncated, corrupt, foreign or of a newer version, or claims more data than
        it holds or than `max_bytes`. The message names the file and the cause.
    OSError
        If the file cannot be opened or read.

    Warns
    -----
    UserWarning
        If an estimator has a parameter or a stop reason that only a later release knows. The
        parameter is ignored, and the stop reason is kept as a string.

    See Also
    --------
    save : Write such a file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tensorfit import load, problems, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "laplace.npz")
    ...     save(path, problems.laplace(d=3, n=10_000))
    ...     operator = load(path)
    >>> type(operator).__name__, operator.mode_sizes
    ('KroneckerSum', (10000, 10000, 10000))
    """
    name = _checks.file_name(path)
    limit = _checks.integer(max_bytes, "max_bytes")
    with open(name, "rb") as file:
        try:
            archive = Archive(file, limit)
            record = read_header(archive)
            kind = choice(record, "type", _CLASSES)
            if kind in TENSORS:
                return decode_tensor(record, archive)
            if kind in OPERATORS:
                return decode_operator(record, archive)
            return decode_estimator(record, archive, name)
        except ValueError as error:
            raise ValueError(f"Cannot load '{name}': {error}") from error.__cause__
