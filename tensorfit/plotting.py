"""Pictures of fits and tensors. They need matplotlib, which is imported on first use.

Each function draws into the Axes `ax`, or into a new figure, and returns the Axes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from . import _checks
from ._checks import Array
from .estimators._base import Solver
from .formats._arguments import mode_vectors
from .formats._display import abbreviate
from .formats._tensor import Tensor
from .formats._tucker import TuckerTensor
from .operators._operator import TTOperator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_convergence", "plot_ranks", "plot_slice"]

_ABSCISSAS = {"iteration": "iteration", "time": "time (s)"}
_ORDINATES = {"residual": "relative residual", "gradient_norm": "gradient norm"}
# What to draw of the entries, and its name.
_PARTS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "real": (np.real, "real part"),
    "imag": (np.imag, "imaginary part"),
    "abs": (np.abs, "absolute value"),
    "angle": (np.angle, "phase in radians"),
}


def _axes(ax: Axes | None) -> Axes:
    """`ax`, or the Axes of a new figure."""
    _checks.optional_package("matplotlib", "matplotlib", "Plotting")
    import matplotlib.axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    return ax


def _whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _labelled(values: Any, name: str) -> list[tuple[str, Any]]:
    """One value, a sequence or a mapping as (label, value) pairs. Labels default to the class."""
    if isinstance(values, Mapping):
        pairs = [(str(label), value) for label, value in values.items()]
    else:
        listed = values if isinstance(values, list | tuple) else [values]
        names = [type(value).__name__ for value in listed]
        pairs = [
            (label if names.count(label) == 1 else f"{label} {position}", value)
            for position, (label, value) in enumerate(zip(names, listed))
        ]
    if not pairs:
        raise ValueError(f"{name} is empty; give at least one to draw.")
    return pairs


def _fitted(solver: Any, name: str) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"{name} must be a fitted solver, or a list or dict of them; got "
            f"{type(solver).__name__}."
        )
    if not hasattr(solver, "history_"):
        raise NotFittedError(f"The {type(solver).__name__} in {name} is unfitted; call fit first.")
    return solver


def _solution(value: Any, name: str) -> Any:
    """The solution of a solver; anything else as it is."""
    return _fitted(value, name).solution_ if isinstance(value, Solver) else value


def _draw_lines(ax: Axes, lines: Sequence[tuple[str, Any, Any]], style: dict[str, Any]) -> None:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = normalize_kwargs(style, Line2D)
    for label, x, y in lines:
        ax.plot(x, y, **{"label": label, "marker": "o", "markersize": 4, **style})
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def plot_convergence(
    fits: Solver | Sequence[Solver] | Mapping[Any, Solver],
    *,
    x: str = "iteration",
    y: str = "residual",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the convergence of one or several fits, on a logarithmic scale.

    The markers are the iterations at which the value was computed, and the line joins them across
    the others; fit with ``check_every=1`` to have the residual at all of them. An exact zero is
    drawn at 1e-16, or at the lowest value of its line if that is lower.

    Parameters
    ----------
    fits : fitted solver, or list or dict of them
        The keys of a dict are the labels in the legend.
    x : {"iteration", "time"}, default="iteration"
        What runs along the horizontal axis.
    y : {"residual", "gradient_norm"}, default="residual"
        The column of ``history_`` to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    **style
        Passed to ``Axes.plot`` for every line.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from tensorfit import ALSSolver, TTNewtonSolver, plotting, problems
    >>> operator = problems.anisotropic_diffusion(d=3, n=8)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> fits = [solver(tol=1e-4).fit(operator, rhs) for solver in (ALSSolver, TTNewtonSolver)]
    >>> ax = plotting.plot_convergence(fits, x="time")
    >>> [line.get_label() for line in ax.lines]
    ['ALSSolver', 'TTNewtonSolver']
    """
    _checks.option(x, "x", tuple(_ABSCISSAS))
    _checks.option(y, "y", tuple(_ORDINATES))
    lines = []
    for label, fit in _labelled(fits, "fits"):
        history = _fitted(fit, "fits").history_
        known = np.flatnonzero(np.isfinite(history[y]))
        if not known.size:
            raise ValueError(f"{label} in fits has recorded no {y}; use y='residual'.")
        values = history[y][known]
        values = np.where(values > 0, values, values[values > 0].min(initial=1e-16))
        lines.append((label, known if x == "iteration" else history["time"][known], values))

    ax = _axes(ax)
    ax.set(yscale="log", xlabel=_ABSCISSAS[x], ylabel=_ORDINATES[y])
    _draw_lines(ax, lines, style)
    # The first computed value can come late; the axis still shows where the fit began.
    ax.update_datalim([(0, 1)], updatey=False)
    if x == "iteration":
        _whole_ticks(ax.xaxis)
    return ax


def plot_ranks(tensors: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the ranks of one or several tensors or operators.

    A train or an operator has a rank at each bond 0, …, d, where bond k comes before mode k. A
    Tucker tensor has one at each mode 0, …, d − 1.

    Parameters
    ----------
    tensors : tensor, operator or fitted solver, or list or dict of them
        A solver stands for its ``solution_``. The keys of a dict are the labels in the legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    **style
        Passed to ``Axes.plot`` for every line.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from tensorfit import TensorTrain, plotting
    >>> x = TensorTrain.random((3, 4, 4, 3), rank=5, random_state=0)
    >>> plotting.plot_ranks(x).lines[0].get_ydata().tolist()
    [1, 3, 5, 3, 1]
    """
    lines, places = [], set()
    for label, value in _labelled(tensors, "tensors"):
        tensor = _solution(value, "tensors")
        if not isinstance(tensor, Tensor | TTOperator):
            raise TypeError(
                "tensors must be a tensor, an operator or a fitted solver, or a list or dict of "
                f"them; got {type(tensor).__name__}."
            )
        places.add("mode" if isinstance(tensor, TuckerTensor) else "bond")
        lines.append((label, np.arange(len(tensor.ranks)), np.array(tensor.ranks)))

    ax = _axes(ax)
    ax.set(xlabel=places.pop() if len(places) == 1 else "bond (TT) or mode (Tucker)", ylabel="rank")
    _draw_lines(ax, lines, style)
    ax.update_datalim([(0, 0)], updatex=False)
    _whole_ticks(ax.xaxis)
    _whole_ticks(ax.yaxis)
    return ax


def _position(value: Any, name: str, size: int) -> int:
    """An index below `size`; a negative one counts from the end."""
    if _checks.integer(value, name, -size) >= size:
        raise ValueError(f"{name} must be below {size}, got {value}.")
    return int(value) % size


def _plane(shape: Sequence[int], modes: Any, at: Any) -> tuple[list[int], dict[int, int]]:
    """The two modes to draw, and the index of each other mode."""
    if len(shape) < 2:
        raise ValueError("tensor has one mode, and a slice needs two. Plot its to_dense() instead.")
    free = [_position(mode, "modes", len(shape)) for mode in modes] if np.iterable(modes) else []
    if len(free) != 2 or free[0] == free[1]:
        raise ValueError(f"modes must be two different modes, like (0, 1); got {modes!r}.")
    if at is not None and not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict from mode to index, like {{2: 0}}; got {at!r}.")
    fixed = {mode: size // 2 for mode, size in enumerate(shape) if mode not in free}
    for key, index in (at or {}).items():
        mode = _position(key, "each mode in at", len(shape))
        if mode in free:
            raise ValueError(f"at fixes mode {mode}, which modes draws; leave it out of one.")
        fixed[mode] = _position(index, f"at[{key}]", shape[mode])
    return free, fixed


def _edges(points: Array, name: str) -> Array:
    """The edges of the cells around these points."""
    points = _checks.real_array(points, name)
    steps = np.diff(points)
    if not steps.size:
        return points + np.array([-0.5, 0.5])
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(f"{name} must increase or decrease strictly; sort it, or leave out grids.")
    return np.r_[points[0] - steps[0] / 2, points[:-1] + steps / 2, points[-1] + steps[-1] / 2]


def _slice_entries(tensor: Tensor, fixed: Mapping[int, int]) -> tuple[Array, int]:
    """The slice divided by 10^k, and k, which is 0 unless its entries are hardly floats."""
    # The fixed modes stay, with size 1, until after the scaling: two cores may not hold the scale.
    thin = tensor[
        tuple(
            slice(fixed[mode], fixed[mode] + 1) if mode in fixed else slice(None)
            for mode in range(tensor.ndim)
        )
    ]
    magnitude = thin.log_norm() / math.log(10)
    digits = round(magnitude) if 250 < abs(magnitude) < math.inf else 0
    exponent, fraction = divmod(-digits * math.log2(10), 1)
    key = tuple(0 if mode in fixed else slice(None) for mode in range(tensor.ndim))
    return thin._scaled(2**fraction, int(exponent))[key].to_dense(), digits


def plot_slice(
    tensor: Tensor | Solver,
    modes: Sequence[int] = (0, 1),
    *,
    at: Mapping[int, int] | None = None,
    grids: Sequence[ArrayLike] | None = None,
    part: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a tensor over two modes, with the others fixed. Only that slice is computed.

    Entries beyond about 1e±250 are divided by a power of ten, which the title states.

    Parameters
    ----------
    tensor : TensorTrain, TuckerTensor or fitted solver
        A solver stands for its ``solution_``.
    modes : pair of int, default=(0, 1)
        The modes along the horizontal and the vertical axis.
    at : dict of int to int, optional
        The index at which to fix a mode. Modes not named are fixed at their middle, ``n // 2``.
    grids : sequence of array_like, optional
        The coordinates, one vector per mode of the tensor. By default the axes show indices.
    part : {"real", "imag", "abs", "angle"}, optional
        What to draw of each entry; the title names it. By default a real tensor is drawn as it is,
        and a complex one by its absolute value.
    colorbar : bool, default=True
        Add a colour bar beside the Axes.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    **style
        Passed to ``Axes.pcolormesh``, like ``cmap`` or ``vmin``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from tensorfit import TensorTrain, plotting
    >>> x = TensorTrain.random([50] * 20, rank=3, random_state=0)
    >>> plotting.plot_slice(x, modes=(0, 7), at={1: 0}).get_ylabel()
    'index of mode 7'
    """
    whole = _solution(tensor, "tensor")
    if not isinstance(whole, Tensor):
        raise TypeError(
            f"tensor must be a TensorTrain, a TuckerTensor or a fitted solver, got "
            f"{type(whole).__name__}. For a full array use TensorTrain.from_dense."
        )
    free, fixed = _plane(whole.shape, modes, at)
    colorbar = _checks.flag(colorbar, "colorbar")
    points = [np.arange(n) for n in whole.shape] if grids is None else mode_vectors(grids, "grids")
    _checks.same_sizes([len(vector) for vector in points], "grids", whole.shape, "tensor")
    edges = [_edges(points[mode], f"grids[{mode}]") for mode in free]
    _checks.option(part, "part", (*_PARTS, None))
    values, digits = _slice_entries(whole, fixed)
    if part is None and np.iscomplexobj(values):
        part = "abs"
    notes = []
    label = "entry"
    if part is not None:
        function, label = _PARTS[part]
        values = function(values)
        notes.append(label)
    if digits and part != "angle":
        notes.append(f"entries in units of 1e{digits:+d}")
    if part == "angle" and "norm" not in style:
        # The phases -π and π are the same, so they get the same colour.
        style = {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi, **style}

    ax = _axes(ax)
    # The rows of a mesh run along the vertical axis.
    mesh = ax.pcolormesh(*edges, values.T if free[0] < free[1] else values, **style)
    for axis, mode in zip((ax.xaxis, ax.yaxis), free):
        axis.set_label_text(f"{'index' if grids is None else 'coordinate'} of mode {mode}")
        if grids is None:
            _whole_ticks(axis)
    if 0 < len(fixed) <= 3:
        notes.append(", ".join(f"mode {mode} at index {index}" for mode, index in fixed.items()))
    elif fixed:
        notes.append(f"other modes at indices {abbreviate(list(fixed.values()))}")
    if notes:
        ax.set_title("\n".join(notes), fontsize="medium")
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax
