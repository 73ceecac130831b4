"""Tangent spaces, retraction and transport; each test runs on both formats."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import manifolds

from .. import dense, strategies
from ..dense import assert_close, assert_orthonormal, full
from ..strategies import FORMATS, embedded, free_ranks, points, random_tensor, tangents, tensors

pytestmark = pytest.mark.parametrize("format", FORMATS)


def entries_at(point):
    return full(manifolds.to_tensor(point))


def projected(tensor, vector):
    basis = dense.tangent_basis(tensor)
    return basis @ (basis.conj().T @ vector)


def frames(point, format):
    """The orthonormal matrices to which all parts of a tangent vector but the last are normal."""
    if format == "tucker":
        return point.factors
    return [core.reshape(-1, core.shape[2]) for core in point.left[:-1]]


def assert_gauged(tangent, point, format):
    for frame, part in zip(frames(point, format), tangent.parts):
        assert_orthonormal(frame)
        assert dense.norm(frame.conj().T @ part.reshape(frame.shape)) <= 1e-13 * tangent.norm()


@given(data=st.data())
def test_a_point_keeps_its_tensor(format, data):
    x = data.draw(tensors(format, dtype=None))
    y = manifolds.to_tensor(manifolds.from_tensor(x))
    assert type(y) is type(x)
    assert_close(full(y), full(x))
    assert y.ranks == FORMATS[format].random(x.shape, free_ranks(x), random_state=0).ranks


@given(data=st.data())
def test_gauge_conditions(format, data):
    site = data.draw(points(format, dtype=None))
    tangent = data.draw(tangents(site))
    assert_gauged(tangent, site.point, format)
    moved = manifolds.retract(site.point, dense.norm(site.entries) * tangent)
    assert_gauged(manifolds.transport(site.point, tangent, moved), moved, format)


@given(data=st.data())
def test_projector_is_that_of_a_basis(format, data):
    point, tensor, entries = data.draw(points(format, dtype=None))
    z = data.draw(tensors(shape=entries.shape, dtype=None))
    expected = projected(tensor, full(z).ravel())
    for form in (z, full(z)):
        actual = embedded(point, manifolds.project(point, form))
        assert_close(actual, expected, 1e-11, dense.norm(full(z)))


@given(data=st.data())
def test_projector_is_idempotent_and_self_adjoint(format, data):
    point, _, entries = data.draw(points(format, dtype=None))
    y, z = data.draw(strategies.generators).standard_normal((2, *entries.shape))
    py, pz = manifolds.project(point, y), manifolds.project(point, z)
    assert_close(manifolds.project(point, manifolds.embed(point, pz)).data, pz.data)
    scale = dense.norm(y) * dense.norm(z)
    assert_close(np.vdot(embedded(point, py), z), np.vdot(y, embedded(point, pz)), scale=scale)


@given(data=st.data())
def test_remainder_of_a_projection_is_normal(format, data):
    point, tensor, entries = data.draw(points(format, dtype=None))
    z = data.draw(strategies.generators).standard_normal(entries.size)
    remainder = z - embedded(point, manifolds.project(point, z))
    assert dense.norm(remainder.conj() @ dense.tangent_basis(tensor)) <= 1e-11 * dense.norm(z)


@given(data=st.data())
def test_components_are_mutually_orthogonal(format, data):
    site = data.draw(points(format, dtype=None))
    tangent = data.draw(tangents(site))
    sizes = [part.size for part in tangent.parts]
    owners, components = np.repeat(range(len(sizes)), sizes), []
    for part in range(len(sizes)):
        alone = manifolds.Tangent(tangent.data * (owners == part), tangent.shapes)
        components.append(embedded(site.point, alone))
    gram = np.inner(np.conj(components), components)
    assert_close(gram, np.diag([dense.norm(part) ** 2 for part in tangent.parts]))


@given(data=st.data())
def test_inner_product_and_arithmetic_are_those_of_the_tensors(format, data):
    site = data.draw(points(format, dtype=None))
    point, first, second = site.point, data.draw(tangents(site)), data.draw(tangents(site))
    a, b = embedded(point, first), embedded(point, second)
    assert_close(manifolds.inner(point, first, second), np.vdot(a, b).real, scale=1)
    assert_close((3 * first).norm(), 3 * dense.norm(a))
    combination = np.float64(2) * first - second * 0.5 + -first
    assert_close(embedded(point, combination), a - b / 2)
    assert_close(embedded(point, 2j * first), 2j * a)
    doubled = [2 * rank for rank in free_ranks(site.tensor)]
    assert list(free_ranks(manifolds.embed(point, first))) == doubled


@given(data=st.data())
def test_retraction_agrees_to_first_order(format, data):
    site = data.draw(points(format, dtype=None))
    point, ranks, size = site.point, free_ranks(site.tensor), dense.norm(site.entries)
    # The curvature of the manifold is of the order of one over the smallest singular value.
    radius = min(dense.tails(site.entries, format, [r - 1 for r in ranks]), default=size)
    tangent = data.draw(tangents(site))
    direction = embedded(point, tangent)
    for step in (0.0, 1e-5, 1e-3, 1e-1):
        moved = manifolds.retract(point, step * radius * tangent)
        assert manifolds.to_tensor(moved).ranks == site.tensor.ranks
        error = (entries_at(moved) - site.entries).ravel() - step * radius * direction
        assert dense.norm(error) <= 2 * radius * step**2 + 1e-13 * size


@given(data=st.data(), step=st.sampled_from([0.3, 1e-3, 5.0]))
def test_retraction_is_the_truncated_svd(format, data, step):
    site = data.draw(points(format, dtype=None))
    tangent = step * dense.norm(site.entries) * data.draw(tangents(site))
    tangent *= data.draw(st.sampled_from([1, 1j]))
    before = tangent.data.copy()
    target = site.entries + embedded(site.point, tangent).reshape(site.entries.shape)
    expected = dense.truncated(target, format, free_ranks(site.tensor))
    assert_close(entries_at(manifolds.retract(site.point, tangent)), expected, 1e-9)
    np.testing.assert_array_equal(tangent.data, before)
    assert_close(entries_at(site.point), site.entries)


@given(data=st.data(), target_format=strategies.formats)
def test_transport_projects_onto_the_new_tangent_space(format, data, target_format):
    site = data.draw(points(format, dtype=None))
    target, tangent = (
        data.draw(points(target_format, site.entries.shape, dtype=None)),
        data.draw(tangents(site)),
    )
    moved = manifolds.transport(site.point, tangent, target.point)
    expected = projected(target.tensor, embedded(site.point, tangent))
    assert_close(embedded(target.point, moved), expected, 1e-11, scale=1)
    assert_close(manifolds.transport(site.point, tangent, site.point).data, tangent.data)


def test_retraction_does_not_depend_on_units(format, rng):
    x, z = random_tensor(rng, format, (8, 9, 7), 3), rng.standard_normal((8, 9, 7))

    def retracted(scale):
        point = manifolds.from_tensor(scale * x)
        return entries_at(manifolds.retract(point, manifolds.project(point, scale * z))) / scale

    for scale in (1e-12, 1e16, 1e-100, 1e100):
        assert_close(retracted(scale), retracted(1.0))


@pytest.mark.parametrize(("weight", "scale"), [(1e-9, 1), (1e-15, 1), (0, 1), (1, 0)])
def test_points_at_or_near_a_lower_rank(format, weight, scale, rng):
    shape = (30, 5, 40)
    x = random_tensor(rng, format, shape, 2) + weight * random_tensor(rng, format, shape, 2)
    point = manifolds.from_tensor(scale * x)
    assert manifolds.to_tensor(point).ranks == x.ranks
    tangent = manifolds.project(point, rng.standard_normal(shape))
    assert_gauged(tangent, point, format)
    assert_close(manifolds.project(point, manifolds.embed(point, tangent)).data, tangent.data)
    assert_close(embedded(point, manifolds.project(point, x)) * scale, scale * full(x).ravel())
    for step in (1.0, 1e-6):
        target = scale * full(x) + step * embedded(point, tangent).reshape(shape)
        bound = dense.norm(dense.tails(target, format, free_ranks(x))) + 1e-13 * dense.norm(target)
        assert dense.norm(entries_at(manifolds.retract(point, step * tangent)) - target) <= bound


def test_step_to_zero(format, rng):
    x = random_tensor(rng, format, (4, 3, 5), 2)
    point = manifolds.from_tensor(x)
    moved = manifolds.retract(point, -manifolds.project(point, x))
    assert dense.norm(entries_at(moved)) <= 1e-14 * x.norm()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x, p, t, q: manifolds.from_tensor(full(x)), TypeError, "tensor must be"),
        (lambda x, p, t, q: manifolds.from_tensor(1e200 * x), ValueError, "rescale"),
        (lambda x, p, t, q: manifolds.from_tensor(1e-200 * x), ValueError, "rescale"),
        (lambda x, p, t, q: manifolds.to_tensor(x), TypeError, "point must come from"),
        (lambda x, p, t, q: manifolds.project(x, x), TypeError, "point must come from"),
        (lambda x, p, t, q: manifolds.project(p, x[1:]), ValueError, "mode 0 but the point"),
        (lambda x, p, t, q: manifolds.embed(q, t), ValueError, "no tangent vector"),
        (lambda x, p, t, q: manifolds.retract(p, x), ValueError, "no tangent vector"),
        (lambda x, p, t, q: manifolds.inner(p, t, t.data), ValueError, "no tangent vector"),
        (lambda x, p, t, q: manifolds.transport(p, t, x), TypeError, "target must come from"),
        (lambda x, p, t, q: manifolds.transport(p, t, q), ValueError, "target has size 2"),
        (lambda x, p, t, q: t + manifolds.project(q, x[1:]), ValueError, "same point"),
        (lambda x, p, t, q: math.nan * t, ValueError, "finite"),
    ],
)
def test_bad_arguments(format, rng, call, error, message):
    x = random_tensor(rng, format, (3, 4, 5), 2)
    point = manifolds.from_tensor(x)
    with pytest.raises(error, match=message):
        call(x, point, manifolds.project(point, x), manifolds.from_tensor(x[1:]))
