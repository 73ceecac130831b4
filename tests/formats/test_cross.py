"""from_function against full arrays and trains known in closed form."""

import re

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import TensorTrain, TuckerTensor

FORMATS = pytest.mark.parametrize("format", [TensorTrain, TuckerTensor])
GRIDS = [np.linspace(0, 1, n) for n in (9, 12, 7, 10)]
WIDE = np.linspace(-10, 10, 40)


def hilbert(x):
    return 1 / (0.05 + x @ np.arange(1, x.shape[1] + 1))


def tabulate(f, grids):
    points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
    return f(points.reshape(-1, len(grids))).reshape(points.shape[:-1])


def error(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


def distance(x, expected):
    return np.exp((x - expected).log_norm() - expected.log_norm())


def gaussian(centre):
    return TensorTrain.rank_one([np.exp(-((WIDE - c) ** 2)) for c in centre])


@FORMATS
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_meets_tol_near_the_lowest_rank(format, tol):
    x, full = format.from_function(hilbert, GRIDS, tol=tol), tabulate(hilbert, GRIDS)
    assert type(x) is format
    assert error(x.to_dense(), full) <= tol
    assert max(x.ranks) <= max(format.from_dense(full, tol=tol).ranks) + 2


@FORMATS
@pytest.mark.parametrize("shape", [(7,), (1,), (30, 20), (1, 1), (1, 6, 1, 5, 1)])
def test_low_order_and_modes_of_size_one(format, shape):
    grids = [np.linspace(0.1, 1, n) for n in shape]
    x = format.from_function(hilbert, grids)
    assert x.shape == shape
    assert error(x.to_dense(), tabulate(hilbert, grids)) <= 1e-8


@FORMATS
def test_zero_function(format):
    x = format.from_function(lambda x: np.zeros(len(x)), GRIDS)
    assert max(x.ranks) == 1
    assert not x.to_dense().any()


@FORMATS
@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_scales(format, scale):
    x = format.from_function(lambda x: scale * hilbert(x), GRIDS[:3])
    assert error(x.to_dense() / scale, tabulate(hilbert, GRIDS[:3])) <= 1e-8


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.abs(x.sum(axis=1)),
        lambda x: np.square(x).sum(axis=1) < 0.5,
        lambda x: np.exp(x[:, 0] * x[:, -1]),
    ],
    ids=["kink", "ball", "distant modes"],
)
def test_features_that_few_fibres_show(f):
    grids = [np.linspace(-1, 1, 11)] * 4
    assert error(TensorTrain.from_function(f, grids).to_dense(), tabulate(f, grids)) <= 1e-8


@pytest.mark.parametrize("signs", [[0], [1], [1, -1]], ids=["centred", "shifted", "two peaks"])
def test_gaussians_in_twenty_dimensions(signs):
    centres = np.outer(signs, np.random.default_rng(0).uniform(-5, 5, 20))
    x = TensorTrain.from_function(
        lambda x: sum(np.exp(-np.square(x - c).sum(axis=1)) for c in centres), [WIDE] * 20
    )
    assert max(x.ranks) == len(signs)
    assert distance(x, sum(map(gaussian, centres))) <= 1e-8


def test_order_whose_size_is_no_float():
    grid, d = np.linspace(0, 1, 20), 240
    turn = np.array([[np.cos(grid), np.sin(grid)], [-np.sin(grid), np.cos(grid)]]).swapaxes(1, 2)
    x = TensorTrain.from_function(lambda x: np.sin(x.sum(axis=1)), [grid] * d)
    assert max(x.ranks) == 2
    assert distance(x, TensorTrain([turn[:1], *[turn] * (d - 2), turn[:, :, 1:]])) <= 1e-8


@FORMATS
def test_complex_function(format):
    def f(x):
        return np.exp(3j * x.prod(axis=1)) * hilbert(x)

    assert error(format.from_function(f, GRIDS).to_dense(), tabulate(f, GRIDS)) <= 1e-8


def test_boltzmann_density_of_a_long_chain_takes_few_sweeps():
    grid, order, rows = np.linspace(-2, 2, 10), 100, []

    def energy(x, y):
        return 5 * (x**2 - 1) ** 2 + 2.5 * (x - y) ** 2

    def f(x):
        rows.append(len(x))
        return np.exp(-energy(x[:, :-1], x[:, 1:]).sum(axis=1))

    transfer = np.exp(-energy(grid[:, None], grid))
    unit = np.eye(len(grid))[:, :, None]
    expected = TensorTrain([transfer[None], *[unit * transfer] * (order - 2), unit])
    assert distance(TensorTrain.from_function(f, [grid] * order), expected) <= 1e-8
    # Five sweeps with ten pivots and as many trial fibres.
    assert sum(rows) < 5 * order * len(grid) * 10 * 20


def test_a_dip_at_the_end_of_a_quantized_grid():
    x = TensorTrain.from_function(lambda bits: 2 - bits.prod(axis=1), [[0, 1]] * 26)
    assert distance(x, 2 - TensorTrain.rank_one([[0, 1]] * 26)) <= 1e-8


def reported_error(caught):
    return float(re.search(r"error of (\S+)", str(caught[0].message))[1])


def test_warning_gives_the_true_error():
    with pytest.warns(ConvergenceWarning, match="max_rank=3") as caught:
        x = TensorTrain.from_function(hilbert, GRIDS, max_rank=3)
    assert max(x.ranks) == 3
    assert caught[0].filename == __file__
    expected = error(x.to_dense(), tabulate(hilbert, GRIDS))
    assert reported_error(caught) == pytest.approx(expected, rel=0.2)


def test_estimate_sees_an_error_that_uniform_points_miss():
    def f(x):
        return np.exp(-np.square(x).sum(axis=1)) * (1 + 0.1 * x[:, 3] * x[:, 12])

    with pytest.warns(ConvergenceWarning, match="max_rank=1") as caught:
        x = TensorTrain.from_function(f, [WIDE] * 20, max_rank=1)
    factor = TensorTrain.rank_one([WIDE if k in (3, 12) else np.ones(40) for k in range(20)])
    peak = gaussian(np.zeros(20))
    assert reported_error(caught) == pytest.approx(distance(x, peak + 0.1 * factor * peak), rel=0.3)


def test_tol_below_rounding_level():
    with pytest.warns(ConvergenceWarning, match="rounding level"):
        x = TensorTrain.from_function(hilbert, GRIDS[:3], tol=0)
    assert error(x.to_dense(), tabulate(hilbert, GRIDS[:3])) <= 1e-13


def test_seed_fixes_the_result():
    first, again, other = (
        TensorTrain.from_function(hilbert, GRIDS, 1e-3, random_state=seed).to_dense()
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_function_may_overwrite_its_points():
    def f(x):
        x += 1
        return x.prod(axis=1).tolist()

    x = TensorTrain.from_function(f, [[0, 1], [2, 3]])
    np.testing.assert_allclose(x.to_dense(), [[3, 4], [6, 8]])


@pytest.mark.parametrize(
    ("f", "kind", "message"),
    [
        (lambda x: x, ValueError, "one value per row"),
        (lambda x: x[:, :1], ValueError, "one value per row"),
        (lambda x: 1.0, ValueError, "one value per row"),
        (lambda x: np.where(x[:, 1] == 1, np.nan, 1), ValueError, "nan at the point"),
        (lambda x: np.where(x[:, 1] == 1, np.inf, 1), ValueError, "inf at the point"),
        (lambda x: 1j / (x[:, 0] - 1), ValueError, r"at the point \[1\."),
        (lambda x: None, TypeError, "f must be an array of numbers"),
        (np.ones(3), TypeError, "f must be a function"),
    ],
)
def test_bad_function(f, kind, message):
    with pytest.raises(kind, match=message):
        TensorTrain.from_function(f, GRIDS)


@pytest.mark.parametrize("options", [{"tol": -1}, {"max_rank": 0}, {"random_state": -1}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TensorTrain.from_function(hilbert, GRIDS, **options)
