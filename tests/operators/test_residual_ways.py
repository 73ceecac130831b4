"""Each way to the norm of A X − F, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import TensorTrain, TTOperator, identity, problems, relative_residual
from tensorfit.operators import _dropped_rows, _residual, _residual_cores
from tensorfit.operators._exact_residual import expanded_norm, expansion_noise, qr_norm
from tensorfit.operators._residual_cores import residual_cores
from tensorfit.operators._sketch import MARGIN, sketched_norm

from .. import dense, strategies
from ..dense import assert_close, full


def cores_of(operator, x, rhs, as_tables=False):
    return residual_cores(
        operator._tables if as_tables else operator._parts, rhs._slices, x._slices
    )


@given(st.data(), st.booleans(), st.booleans())
def test_exact_ways_meet_at_any_bond(data, as_tables, in_pieces):
    shape = data.draw(strategies.shapes())
    operator, matrix = data.draw(strategies.operators(shape))
    x, rhs = (data.draw(strategies.tensors("tt", shape, dtype=None)) for _ in range(2))
    cores = cores_of(operator, x, rhs, as_tables)
    bond = data.draw(st.integers(0, len(shape)))
    image = matrix @ full(x).ravel()
    expected, scale = dense.norm(image - full(rhs).ravel()), dense.norm(image) + rhs.norm()
    with pytest.MonkeyPatch.context() as patch:
        if in_pieces:
            patch.setattr(_residual_cores, "PIECE_ENTRIES", 1)
            patch.setattr(_residual_cores, "_LEAST_ROWS", 1)
        assert abs(qr_norm(cores, bond) - expected) <= 1e-9 * scale
        assert abs(expanded_norm(cores, bond) ** 2 - expected**2) <= 1e-9 * scale**2
        # So small a train needs no cut.
        assert abs(sketched_norm(cores, np.random.default_rng(0)) - expected) <= 0.1 * scale


@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_the_expansion_is_bounded(n, seed):
    # X is smooth, so the terms of A X cancel, and more so on a finer grid.
    rng, operator = np.random.default_rng(seed), problems.anisotropic_diffusion(5, n)
    waves = np.sin(np.pi * np.outer(np.arange(1, n + 1) / (n + 1), [1, 2, 3]))
    small = TensorTrain.random([3] * 5, 3, rng)
    x = TensorTrain([np.einsum("ik,akb->aib", waves, core) for core in small.cores])
    cores = cores_of(operator, x, (operator @ x).round())
    for bond in 1, 2, 4:
        noise = expansion_noise(cores, bond)
        assert expanded_norm(cores, bond) ** 2 <= noise <= 1e-6 * (operator @ x).norm() ** 2


@pytest.mark.parametrize(
    ("size", "method"), [(1e-2, "expansion"), (1e-10, "dropping"), (1e-13, "dropping")]
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_large_cores_take_the_way_that_the_accuracy_allows(size, method, dtype, rng, monkeypatch):
    shape, bonds = [6] * 6, [1, *[5] * 5, 1]
    operator = TTOperator(
        [strategies.normal(rng, (r, 6, 6, s), dtype) for r, s in zip(bonds, bonds[1:])]
    )
    x, error = (TensorTrain.random(shape, 14, rng) for _ in range(2))
    image = operator @ x
    rhs, plan, methods = image + size * image.norm() * error, _residual._plan, []

    def recorded(*arguments):
        methods.append((result := plan(*arguments)).method)
        return result

    monkeypatch.setattr(_residual, "_plan", recorded)
    monkeypatch.setattr(_residual, "_PLAIN_OPERATIONS", 0)
    monkeypatch.setattr(_residual, "_dropping_operations", lambda cores: 0)
    monkeypatch.setattr(_residual, "noise_operations", lambda cores: 0)
    monkeypatch.setattr(_dropped_rows, "PIECE_ENTRIES", 5000)
    assert_close(relative_residual(operator, x, rhs), size, 0.0021 + 3e-15 / size)
    assert methods[-1] == method


@pytest.mark.parametrize("decay", [1.0, 0.97, 0.5])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sketch_stays_within_its_margin(decay, dtype, rng):
    # A flat spectrum a little wider than the sketch is its worst case.
    rank, d = 110, 8
    bonds = [1, 11, *[rank] * (d - 3), 11, 1]
    x = TensorTrain(
        [
            strategies.normal(rng, (r, 11, s), dtype) * decay ** np.arange(s)
            for r, s in zip(bonds, bonds[1:])
        ]
    )
    cores = cores_of(identity(x.shape), x, 0 * TensorTrain.ones(x.shape))
    logs = np.log([sketched_norm(cores, rng) / x.norm() for _ in range(4)])
    # The margin is 5.7 standard deviations of the worst case.
    assert np.sqrt(np.mean(logs**2)) < np.log(MARGIN) / 3
    if decay == 1:
        assert np.abs(logs).max() > 1e-6, "nothing was cut"


@pytest.mark.parametrize("dtype", [float, complex])
def test_product_of_operators_whose_blocks_all_differ(dtype, rng):
    n = 17
    band = np.abs(np.subtract.outer(range(n), range(n))) <= 1
    a, b = (
        TTOperator([strategies.normal(rng, shape, dtype) * band[:, :, None] for shape in shapes])
        for shapes in ([(1, n, n, 15), (15, n, n, 1)], [(1, n, n, 16), (16, n, n, 1)])
    )
    assert_close((a @ b).to_dense(), a.to_dense() @ b.to_dense())
