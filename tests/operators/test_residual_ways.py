"""Each way to the norm of A X − F, against dense algebra."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tensorfit import (
    KroneckerProduct,
    TensorTrain,
    TTOperator,
    identity,
    problems,
    relative_residual,
    solve,
)
from tensorfit.operators import _composition, _residual, _residual_cores, _split_residual
from tensorfit.operators._qr_residual import qr_norm
from tensorfit.operators._residual_cores import residual_cores
from tensorfit.operators._sketch import MARGIN, sketched_norm
from tensorfit.operators._split_residual import sides, split_norm
from tensorfit.operators._system import plain_system

from .. import dense, strategies
from ..dense import assert_close, full


def cores_of(operator, x, rhs, as_tables=False):
    return residual_cores(
        operator._tables if as_tables else operator._parts, rhs._slices, x._slices
    )


def split(operator, x, rhs, budget, bond):
    """The norm by the split sweep, its uncertainty, and the left side at which it stopped.

    If the sweep gives up before that bond, this raises an IndexError.
    """
    train, exponent = x._canonical()
    scaled = _residual._Scaled(plain_system(operator, rhs), train.scaled(2.0**exponent), 0, 0.0)
    side = list(sides(scaled.cores, scaled.norms, budget))[bond]
    return *split_norm(side, scaled.cores[bond:]), side


def force(patch, way):
    """Have the Gram matrices move in one way, and everything in pieces."""
    patch.setattr(_split_residual, "_lifting_operations", lambda *_: 0 if way == "root" else 1e30)
    patch.setattr(_split_residual, "_least_by_root", lambda core: 0)
    patch.setattr(_residual_cores, "PIECE_ENTRIES", 50)
    patch.setattr(_residual_cores, "_LEAST_ROWS", 1)


@given(st.data(), st.booleans(), st.sampled_from([None, "root", "direct"]))
def test_exact_ways_meet_at_any_bond(data, as_tables, way):
    shape = data.draw(strategies.shapes())
    operator, matrix = data.draw(strategies.operators(shape))
    x, rhs = (data.draw(strategies.tensors("tt", shape, dtype=None)) for _ in range(2))
    cores = cores_of(operator, x, rhs, as_tables)
    bond = data.draw(st.integers(0, len(shape) - 1))
    image = matrix @ full(x).ravel()
    expected, scale = dense.norm(image - full(rhs).ravel()), dense.norm(image) + rhs.norm()
    assume(1e-100 < scale < 1e100)
    with pytest.MonkeyPatch.context() as patch:
        if way:
            force(patch, way)
        assert abs(qr_norm(cores, bond) - expected) <= 1e-9 * scale
        value, error, _ = split(operator, x, rhs, 1e-6 * scale**2, bond)
        assert abs(value**2 - expected**2) <= error + 1e-9 * scale**2
        assert error <= 1e-4 * scale**2


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sketch_that_cuts_nothing_is_exact(dtype, rng):
    operator = problems.anisotropic_diffusion(3, 4)
    x, rhs, other = (TensorTrain.random((4, 4, 4), 2, rng) for _ in range(3))
    x += 1j * other if dtype is complex else other
    expected = dense.norm(operator @ full(x) - full(rhs))
    assert_close(sketched_norm(cores_of(operator, x, rhs), rng), expected)


def near_solution(rng, operator, size, rank=6):
    """A train of falling singular values, and an F that it misses by this relative `size`."""
    shape = operator.mode_sizes
    terms = [0.1**k * TensorTrain.random(shape, 1, rng) for k in range(rank)]
    x, error = sum(terms), TensorTrain.random(shape, 2, rng)
    image = operator @ x
    return x / image.norm(), image / image.norm() + size / error.norm() * error


@pytest.mark.parametrize("way", ["root", "direct"])
@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("size", [1e-2, 1e-4, 1e-6, 1e-9])
def test_the_split_sweep_is_within_its_uncertainty_or_gives_up(size, n, way, rng, monkeypatch):
    # X is smooth, so the terms of A X cancel, and more so on a finer grid.
    operator = problems.anisotropic_diffusion(5, n)
    waves = np.sin(np.pi * np.outer(np.arange(1, n + 1) / (n + 1), [1, 2, 3]))
    small, error = TensorTrain.random([3] * 5, 3, rng), TensorTrain.random([n] * 5, 2, rng)
    x = TensorTrain([np.einsum("ik,akb->aib", waves, core) for core in small.cores])
    x /= (operator @ x).norm()
    rhs = operator @ x + size / error.norm() * error
    force(monkeypatch, way)
    if size < 1e-8:
        with pytest.raises(IndexError):
            split(operator, x, rhs, 1e-3 * size**2, 3)
        return
    value, uncertainty, _ = split(operator, x, rhs, max(1e-3 * size**2, 1e-9), 3)
    assert abs(value**2 - size**2) <= uncertainty


def test_a_solution_keeps_the_digits_that_an_expansion_would_lose():
    # ⟨A X, A X⟩ − 2 ⟨A X, F⟩ + ⟨F, F⟩ has rounding errors of several 1e-16.
    operator = problems.heisenberg_chain(12) + 30 * identity([2] * 12)
    rhs = TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(12)])
    x = solve(operator, rhs, 1e-6)
    expected = dense.norm(operator @ full(x) - full(rhs))
    value, _, _ = split(operator, x, rhs, 1e-16, 9)
    assert abs(value**2 - expected**2) <= 1e-16


def test_the_identity_is_left_out_of_the_gram_matrix(rng):
    operator = problems.anisotropic_diffusion(5, 8)
    *_, side = split(operator, *near_solution(rng, operator, 1e-3), 1e-9, 3)
    assert len(side.channels) == max(operator.ranks) - 1


def test_weights_are_measured_where_their_bounds_are_useless(rng, monkeypatch):
    operator = strategies.regauged(rng, problems.anisotropic_diffusion(40, 4))
    x, rhs = near_solution(rng, operator, 1e-2, rank=2)
    assert_close(split(operator, x, rhs, 1e-7, 38)[0], 1e-2, 1e-3)
    monkeypatch.setattr(
        _split_residual, "_measured_weights", lambda cores: pytest.fail("They were measured.")
    )
    with pytest.raises(pytest.fail.Exception):
        split(operator, x, rhs, 1e-7, 38)


@pytest.mark.parametrize(("size", "needs_qr"), [(1e-2, False), (1e-10, True), (1e-13, True)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_large_cores_take_the_way_that_the_accuracy_allows(size, needs_qr, dtype, rng, monkeypatch):
    shape, bonds = [6] * 6, [1, *[5] * 5, 1]
    operator = TTOperator(
        [strategies.normal(rng, (r, 6, 6, s), dtype) for r, s in zip(bonds, bonds[1:])]
    )
    x, error = (TensorTrain.random(shape, 14, rng) for _ in range(2))
    image = operator @ x
    rhs, calls = image + size * image.norm() * error, []
    monkeypatch.setattr(_residual, "qr_norm", lambda *given: calls.append(1) or qr_norm(*given))
    monkeypatch.setattr(_residual, "_PLAIN_OPERATIONS", 0)
    monkeypatch.setattr(_residual_cores, "PIECE_ENTRIES", 5000)
    assert_close(relative_residual(operator, x, rhs), size, 0.0021 + 3e-15 / size)
    assert bool(calls) == needs_qr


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
def test_product_of_operators_whose_blocks_all_differ(dtype, rng, monkeypatch):
    n = 17
    band = np.abs(np.subtract.outer(range(n), range(n))) <= 1
    a, b = (
        TTOperator([strategies.normal(rng, shape, dtype) * band[:, :, None] for shape in shapes])
        for shapes in ([(1, n, n, 15), (15, n, n, 1)], [(1, n, n, 16), (16, n, n, 1)])
    )
    monkeypatch.setattr(_composition, "_block_product", lambda *_: pytest.fail("Pair by pair."))
    assert_close((a @ b).to_dense(), a.to_dense() @ b.to_dense())


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("size", [1e-3, 1e-10])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_operator_may_be_largest_where_x_is_smallest(dtype, size, scale, rng):
    shape, bonds = (5, 7, 4, 6), (1, 3, 4, 2, 1)
    weights = [rng.permutation(np.geomspace(1, 1e5, n)) for n in shape]
    cores = [strategies.normal(rng, core, dtype) for core in zip(bonds, shape, bonds[1:])]
    image, error = TensorTrain(cores), TensorTrain.random(shape, 2, rng)
    x = TensorTrain([core / weight[:, None] for core, weight in zip(cores, weights)])
    rhs = image + size * image.norm() / error.norm() * error
    operator = KroneckerProduct(list(map(np.diag, weights)))
    assert_close(relative_residual(operator, scale * x, scale * rhs), size, 0.004)
