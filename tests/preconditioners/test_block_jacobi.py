"""The preconditioners on the tangent space of a train, against their subspaces built densely."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import manifolds
from tensorfit.preconditioners._block_jacobi import block_diagonal, overlapping

from .. import dense
from ..dense import assert_close, restricted_inverse
from ..strategies import embedded, free_ranks, points, random_tensor, shapes
from .support import as_laplace, elements, in_basis, laplacians

BUILDERS = {
    "overlapping": partial(overlapping, corrected=False),
    "corrected": partial(overlapping, corrected=True),
    "block_diagonal": block_diagonal,
}


def subspaces(name, tensor):
    """Bases of the subspaces on which L is inverted, each with the sign of that inverse."""
    lefts, rights = dense.frames(dense.full(tensor), free_ranks(tensor))
    for mode, size in enumerate(tensor.shape):
        left, last = np.kron(lefts[mode], np.eye(size)), mode == tensor.ndim - 1
        if name == "block_diagonal" and not last:
            left = left @ scipy.linalg.null_space(lefts[mode + 1].conj().T @ left)
        yield 1, np.kron(left, rights[mode + 1])
        if name == "corrected" and not last:
            yield -1, np.kron(lefts[mode + 1], rights[mode + 1])


def definition(name, tensor, matrix):
    return sum(sign * restricted_inverse(matrix, basis) for sign, basis in subspaces(name, tensor))


@pytest.mark.parametrize("mass", [False, True])
@given(data=st.data())
def test_each_is_symmetric_positive_definite_and_equals_its_definition(mass, data):
    point, tensor, entries = data.draw(points("tt", data.draw(shapes(max_entries=150)), dtype=None))
    separable, matrix = data.draw(laplacians(entries.shape, mass, entries.dtype))
    basis = dense.tangent_basis(tensor)
    for name, build in BUILDERS.items():
        actual = in_basis(point, basis, build(point, separable))
        assert_close(actual, actual.conj().T, 1e-10)
        assert np.linalg.eigvalsh(actual)[0] > 0
        assert_close(actual, basis.conj().T @ definition(name, tensor, matrix) @ basis, 1e-10)


@pytest.mark.parametrize("name", BUILDERS)
def test_banded_mode(name, rng):
    shape = (2, 200, 3)
    stiffness, mass = zip(*map(elements, shape))
    x = random_tensor(rng, "tt", shape, 2)
    point = manifolds.from_tensor(x)
    tangent = manifolds.project(point, rng.standard_normal(shape))
    image = BUILDERS[name](point, as_laplace(stiffness, mass))(tangent)
    expected = definition(name, x, dense.kronecker_sum(stiffness, mass)) @ embedded(point, tangent)
    assert_close(embedded(point, image), expected, 1e-9)
