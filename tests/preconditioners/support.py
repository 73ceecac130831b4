"""Kronecker sums in the form that the preconditioners take, and 1D model matrices."""

import numpy as np
import scipy.sparse
from hypothesis import strategies as st

from tensorfit import manifolds
from tensorfit.preconditioners._pencil import hermitian_pencil
from tensorfit.preconditioners._separable import SeparableInverse

from .. import dense, strategies


def as_laplace(stiffness, mass):
    pencils = [hermitian_pencil(k, m) for k, m in zip(stiffness, mass)]
    return SeparableInverse(pencils, sum(pencil.offset for pencil in pencils))


@st.composite
def laplacians(draw, shape, mass, dtype=float):
    """A definite Kronecker sum, and its matrix."""
    matrices = draw(strategies.kronecker_sums(shape, mass, dtype))
    return as_laplace(*matrices), dense.kronecker_sum(*matrices)


def in_basis(point, basis, function):
    """The matrix of a map on the tangent space, whose results must be in the gauge."""
    tangents = [manifolds.project(point, column) for column in basis.T]
    coordinates = np.array([tangent.data for tangent in tangents])
    images = np.transpose([function(tangent).data for tangent in tangents])
    matrix = coordinates.conj() @ images
    dense.assert_close(coordinates.T @ matrix, images, 1e-10)
    return matrix


def stencil(n, *values):
    """The sparse matrix with these constant diagonals, centred on the main one."""
    offsets = np.arange(len(values)) - len(values) // 2
    return scipy.sparse.csr_array(scipy.sparse.diags(values, offsets, shape=(n, n), dtype=float))


def elements(n):
    """The stiffness and the mass matrix of linear elements on (0, 1)."""
    return stencil(n, -1, 2, -1) * (n + 1), stencil(n, 1, 4, 1) / (6 * (n + 1))
