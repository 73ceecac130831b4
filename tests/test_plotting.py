import copy

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

from tensorfit import ALSSolver, TensorTrain, TuckerTensor, problems
from tensorfit.plotting import plot_convergence, plot_ranks, plot_slice

from . import dense

plt = pytest.importorskip("matplotlib.pyplot")

TRAIN = TensorTrain.random((3, 4, 5, 6), rank=(2, 4, 3), random_state=0)
TUCKER = TuckerTensor.random((3, 4, 5, 6), rank=(2, 3, 2, 4), random_state=0)


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    operator = problems.anisotropic_diffusion(d=3, n=6)
    rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    return ALSSolver(tol=1e-8, check_every=1).fit(operator, rhs)


def with_history(fit, **columns):
    changed = copy.copy(fit)
    changed.history_ = {name: np.array(column) for name, column in columns.items()}
    return changed


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def cells(ax):
    """The values drawn, by vertical and then horizontal position, and the edges of the cells."""
    (mesh,) = ax.collections
    corners = np.asarray(mesh.get_coordinates())
    values = np.asarray(mesh.get_array()).reshape(len(corners) - 1, -1)
    return values, corners[0, :, 0].tolist(), corners[:, 0, 1].tolist()


def test_convergence_of_a_fit(fit):
    ax = plot_convergence(fit)
    (line,) = ax.lines
    assert fit.n_iter_ > 0
    np.testing.assert_array_equal(line.get_xdata(), range(fit.n_iter_ + 1))
    np.testing.assert_array_equal(line.get_ydata(), fit.history_["residual"])
    assert ax.get_yscale() == "log"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("iteration", "relative residual")


@pytest.mark.parametrize(
    ("options", "points"),
    [
        ({}, [[2, 0.1], [4, 0.01]]),
        ({"x": "time"}, [[30, 0.1], [50, 0.01]]),
        ({"y": "gradient_norm"}, [[1, 4], [2, 3], [3, 2], [4, 1]]),
    ],
)
def test_values_not_computed_are_skipped(fit, options, points):
    sparse = with_history(
        fit,
        residual=[np.nan, np.nan, 0.1, np.nan, 0.01],
        gradient_norm=[np.nan, 4, 3, 2, 1],
        time=[10, 20, 30, 40, 50],
    )
    ax = plot_convergence(sparse, **options)
    assert ax.lines[0].get_xydata().tolist() == points
    assert ax.get_xlim()[0] <= 0


@pytest.mark.parametrize(
    ("residuals", "drawn"), [([0.0], [1e-16]), ([1, 1e-20, 0], [1, 1e-20, 1e-20])]
)
def test_an_exact_zero_stays_visible(fit, residuals, drawn):
    ax = plot_convergence(with_history(fit, residual=residuals))
    assert ax.lines[0].get_ydata().tolist() == drawn
    assert ax.get_ylim()[0] < drawn[-1] < ax.get_ylim()[1]


def test_several_fits_and_their_labels(fit):
    first, second = with_history(fit, residual=[3, 2]), with_history(fit, residual=[1])
    ax = plot_convergence({"coarse": first, 64: second})
    assert [line.get_ydata().tolist() for line in ax.lines] == [[3, 2], [1]]
    assert legend(ax) == ["coarse", "64"]
    assert legend(plot_convergence([first, second])) == ["ALSSolver 0", "ALSSolver 1"]


def test_ranks_of_every_kind(fit):
    ax = plot_ranks([TRAIN, TUCKER, problems.laplace(3, 4), fit])
    expected = [(1, 2, 4, 3, 1), (2, 3, 2, 4), (1, 2, 2, 1), fit.ranks_]
    drawn = [list(zip(*line.get_data())) for line in ax.lines]
    assert drawn == [list(enumerate(ranks)) for ranks in expected]
    assert legend(ax) == ["TensorTrain", "TuckerTensor", "KroneckerSum", "ALSSolver"]
    assert ax.get_ylim()[0] <= 0


@pytest.mark.parametrize(("tensor", "label"), [(TRAIN, "bond"), (TUCKER, "mode")])
def test_ranks_are_placed_by_format(tensor, label):
    assert plot_ranks(tensor).get_xlabel() == label


@pytest.mark.parametrize("plot", [plot_convergence, plot_ranks])
def test_given_axes_and_line_style(fit, plot):
    figure, (left, right) = plt.subplots(1, 2)
    assert plot(fit, ax=left, ms=9, label="mine") is left
    assert (left.lines[0].get_markersize(), legend(left)) == (9, ["mine"])
    assert not right.lines
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("tensor", [TRAIN, TUCKER], ids=["tt", "tucker"])
@pytest.mark.parametrize(
    ("options", "expected", "title"),
    [
        ({}, lambda x: x[:, :, 2, 3].T, "mode 2 at index 2, mode 3 at index 3"),
        (
            {"modes": (3, 1), "at": {0: 0}},
            lambda x: x[0, :, 2, :],
            "mode 0 at index 0, mode 2 at index 2",
        ),
        (
            {"modes": np.array([0, -1]), "at": {-2: -1}},
            lambda x: x[:, 2, 4, :].T,
            "mode 1 at index 2, mode 2 at index 4",
        ),
    ],
)
def test_slice_has_the_first_mode_horizontal(tensor, options, expected, title):
    ax = plot_slice(tensor, **options)
    dense.assert_close(cells(ax)[0], expected(dense.full(tensor)))
    assert ax.get_title() == title


def test_slice_of_a_fit(fit):
    dense.assert_close(cells(plot_slice(fit))[0], dense.full(fit.solution_)[:, :, 3].T)


def test_cells_surround_the_indices_or_the_grid_points():
    x = TensorTrain.rank_one([[1, 2, 3], [10], [1, -1]])
    ax = plot_slice(x)
    assert cells(ax)[1:] == ([-0.5, 0.5, 1.5, 2.5], [-0.5, 0.5])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("index of mode 0", "index of mode 1")
    ax = plot_slice(x, (2, 0), grids=[[0, 2, 6], [7], [1, -1]])
    assert cells(ax)[1:] == ([2, 0, -2], [-1, 1, 4, 8])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("coordinate of mode 2", "coordinate of mode 0")


@pytest.mark.parametrize(
    ("vector", "units", "value"),
    [
        ([0.01] * 3, "entries in units of 1e-2000", 1),
        ([100] * 3, "entries in units of 1e+2000", 1),
        ([1e3, 1, 1e3], "other modes", 1),
        ([1, 0, 1], "other modes", 0),
    ],
    ids=["tiny", "huge", "moderate in a huge tensor", "zero"],
)
def test_slice_of_a_thousand_modes(vector, units, value):
    ax = plot_slice(TensorTrain.rank_one([[0.1, 0.2], [1, 3, 2], *[vector] * 1000]))
    dense.assert_close(cells(ax)[0], value * np.outer([1, 3, 2], [0.1, 0.2]), 1e-10)
    assert ax.get_title().startswith(units)


def test_given_axes_mesh_style_and_colorbar():
    figure, ax = plt.subplots()
    assert plot_slice(TRAIN, ax=ax, colorbar=False, vmin=-7) is ax
    assert (figure.axes, ax.collections[0].get_clim()[0]) == ([ax], -7)
    assert plot_slice(TRAIN).collections[0].colorbar is not None


@pytest.mark.parametrize(
    ("plot", "value", "options", "error", "message"),
    [
        (plot_convergence, ALSSolver(), {}, NotFittedError, "call fit first"),
        (plot_convergence, TRAIN, {}, TypeError, "fits must be a fitted solver"),
        (plot_convergence, [], {}, ValueError, "fits is empty"),
        (plot_convergence, [], {"x": "rank"}, ValueError, "x must be one of"),
        (plot_convergence, [], {"y": "rank"}, ValueError, "y must be one of"),
        (plot_ranks, [TRAIN, np.ones(3)], {}, TypeError, "tensors must be"),
        (plot_ranks, TRAIN, {"ax": "left"}, TypeError, "ax must be"),
        (plot_slice, np.ones((2, 2)), {}, TypeError, "from_dense"),
        (plot_slice, TensorTrain.rank_one([[1, 2]]), {}, ValueError, "one mode"),
        (plot_slice, TRAIN, {"modes": None}, ValueError, "two different modes"),
        (plot_slice, TRAIN, {"modes": (3, -1)}, ValueError, "two different modes"),
        (plot_slice, TRAIN, {"modes": (0, 4)}, ValueError, "modes must be below 4"),
        (plot_slice, TRAIN, {"at": [0, 0]}, TypeError, "at must be a dict"),
        (plot_slice, TRAIN, {"at": {1: 0}}, ValueError, "at fixes mode 1"),
        (plot_slice, TRAIN, {"at": {2: 5}}, ValueError, r"at\[2\] must be below 5"),
        (plot_slice, TRAIN, {"at": {2: 0.5}}, TypeError, r"at\[2\] must be an integer"),
        (plot_slice, TRAIN, {"grids": [[0, 1, 2]] * 4}, ValueError, "size 3 in mode 1"),
        (plot_slice, TRAIN[:, :3, 0, 0], {"grids": [[0, 2, 1]] * 2}, ValueError, "must increase"),
    ],
)
def test_bad_arguments_leave_no_figure_behind(plot, value, options, error, message):
    with pytest.raises(error, match=message):
        plot(value, **options)
    assert not plt.get_fignums()


def test_a_column_without_values(fit):
    with pytest.raises(ValueError, match="recorded no gradient_norm"):
        plot_convergence(with_history(fit, gradient_norm=[np.nan]), y="gradient_norm")


@pytest.mark.parametrize(
    ("part", "function", "label"),
    [
        (None, np.abs, "absolute value"),
        ("real", np.real, "real part"),
        ("imag", np.imag, "imaginary part"),
        ("angle", np.angle, "phase in radians"),
    ],
)
def test_a_complex_slice_names_the_part_that_it_shows(part, function, label):
    x = TensorTrain.random((3, 4, 5), rank=2, random_state=0, dtype=complex)
    ax = plot_slice(x, at={2: 1}, part=part)
    drawn = ax.collections[0].get_array().reshape(4, 3)
    np.testing.assert_allclose(drawn, function(x.to_dense()[:, :, 1]).T, atol=1e-13)
    assert ax.get_title().splitlines()[0] == ax.figure.axes[1].get_ylabel() == label


def test_a_slice_refuses_complex_grids_and_unknown_parts():
    x = TensorTrain.rank_one([[1, 2], [1, 1j]])
    with pytest.raises(TypeError, match=r"grids\[1\]"):
        plot_slice(x, grids=[[0, 1], [0, 1j]])
    with pytest.raises(ValueError, match="part must be one of"):
        plot_slice(x, part="phase")
