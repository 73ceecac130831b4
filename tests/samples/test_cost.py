"""The cost for samples against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import manifolds
from tensorfit.samples import _design
from tensorfit.samples._cost import SampleCost
from tensorfit.samples._design import Entries, EntryMap, Features
from tensorfit.samples._model import Data
from tensorfit.samples._roughness import Roughness

from .. import dense
from ..strategies import FORMATS, generators, normal, points, shapes, tangents


def random_cost(rng, entries):
    """A cost with random samples, weights and penalties, and the same as a function of entries."""
    count, shape = rng.integers(1, 60), entries.shape
    indices, roots = rng.integers(shape, size=(count, len(shape))), rng.uniform(0.5, 2, count)
    values = normal(rng, count, entries.dtype) * dense.norm(entries)
    data = Data([Entries(column, n) for column, n in zip(indices.T, shape)], roots, roots * values)
    penalties = [rng.uniform(0, 3, n) for n in shape]
    model = replace(Roughness.initial([True] * len(shape), [], data), penalties=penalties)

    def of_entries(array):
        misfit = roots * (np.sqrt(array.size) * array[tuple(indices.T)] - values)
        total = dense.norm(misfit) ** 2
        for mode, own in enumerate(penalties):
            waves = np.moveaxis(scipy.fft.dct(array, axis=mode, norm="ortho"), mode, -1)
            total += np.sum(own * np.abs(waves) ** 2)
        return total / 2

    return SampleCost(model.sampled(data), model), of_entries


@pytest.mark.parametrize("format", FORMATS)
@given(data=st.data(), shape=shapes(min_order=2), rng=generators)
def test_gradient_is_tangent_and_matches_finite_differences(format, data, shape, rng):
    site = data.draw(points(format, shape))
    cost, of_entries = random_cost(rng, site.entries)
    state, size = cost.at(site.point), dense.norm(site.entries)
    assert cost.value(state) == pytest.approx(of_entries(site.entries), rel=1e-10)

    gradient = cost.gradient(state)
    embedded = dense.full(manifolds.embed(site.point, gradient)).ravel()
    basis = dense.tangent_basis(site.tensor)
    dense.assert_close(basis @ (basis.conj().T @ embedded), embedded, tol=1e-8)
    # The parts are coordinates in an orthonormal basis only if they obey the gauge.
    assert gradient.norm() == pytest.approx(dense.norm(embedded), rel=1e-10)

    direction = data.draw(tangents(site))
    step = 1e-7 * size
    ahead, behind = (
        cost.value(cost.at(manifolds.retract(site.point, direction * (sign * step))))
        for sign in (1, -1)
    )
    slope = np.vdot(gradient.data, direction.data).real
    assert abs((ahead - behind) / (2 * step) - slope) <= 1e-5 * cost.value(state) / size


@pytest.mark.parametrize("format", FORMATS)
@given(data=st.data(), shape=shapes(min_order=2), rng=generators)
def test_gauss_newton_has_the_curvature_of_the_cost_on_the_tangent_space(format, data, shape, rng):
    site = data.draw(points(format, shape))
    cost, of_entries = random_cost(rng, site.entries)
    state, direction = cost.at(site.point), data.draw(tangents(site)) * dense.norm(site.entries)
    image = state.adjoint(state.apply(direction)) + cost.penalty.pull(site.point, direction)
    change = dense.full(manifolds.embed(site.point, direction))
    ahead, here, behind = (of_entries(site.entries + sign * change) for sign in (1, 0, -1))
    assert np.vdot(direction.data, image.data).real == pytest.approx(
        ahead - 2 * here + behind, 1e-8
    )


@given(rng=generators, dtype=st.sampled_from([float, complex]), wide=st.booleans())
def test_blocks_are_those_of_the_normal_matrix(rng, dtype, wide):
    size, count = rng.integers(1, 6), rng.integers(1, 900)
    indices = np.minimum(rng.geometric(0.6, count) - 1, size - 1)
    ranks = (7, _design._WIDEST_BLOCK // 7 + 1) if wide else rng.integers(1, 4, 2)
    left, right = (normal(rng, (count, rank), dtype) for rank in ranks)
    blocks = EntryMap(Entries(indices, size).spread(left), right).blocks()
    for index, block in enumerate(blocks):
        rows = np.einsum("sa,sb->sab", left, right).reshape(count, -1)[indices == index]
        gram = size * rows.conj().T @ rows
        dense.assert_close(block.ravel(), np.diag(gram) if wide else gram.ravel(), scale=count)


@given(rng=generators)
def test_normal_equations_of_features(rng):
    rows, left, right = (rng.standard_normal((40, n)) for n in rng.integers(1, 5, 3))
    values = rng.standard_normal(40)
    matrix = np.einsum("si,sa,sb->siab", rows, left, right).reshape(40, -1)
    gram, load = Features(rows).normal_equations(left, right, values)
    dense.assert_close(gram, matrix.T @ matrix)
    dense.assert_close(load, values @ matrix, scale=40)
