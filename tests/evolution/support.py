"""Dense references."""

import numpy as np
import scipy.linalg

from tensorfit import KroneckerSum, TensorTrain

from .. import dense


def exact(matrix, x0, t, rhs=None, mass=None):
    """X(t) as a vector, by the exponential of the matrix bordered with the source."""
    size = len(matrix)
    columns = np.column_stack([-matrix, np.zeros(size) if rhs is None else rhs])
    if mass is not None:
        columns = np.linalg.solve(mass, columns)
    scale = np.linalg.norm(t * columns[:, -1]) or 1.0
    columns[:, -1] /= scale
    bordered = np.vstack([columns, np.zeros(size + 1)])
    return (scipy.linalg.expm(t * bordered) @ np.append(x0, scale))[:-1]


def vector(tensor):
    return dense.full(tensor).ravel()


def error(state, truth):
    """The relative error against a vector or a train."""
    if isinstance(truth, TensorTrain):
        return np.exp((state - truth).log_norm() - truth.log_norm())
    return dense.norm(vector(state) - truth) / dense.norm(truth)


def second_difference(n):
    return dense.tridiagonal(n, -1, 2, -1) * (n + 1) ** 2


def heat(d, n):
    """The operator on the unit cube, and the flow of one of its modes."""
    values, modes = np.linalg.eigh(second_difference(n))

    def flow(t, start):
        return modes @ (np.exp(-t * values) * (modes.T @ start))

    return KroneckerSum([second_difference(n)] * d), flow


def point_mass(shape):
    return TensorTrain.rank_one([np.eye(n)[0] for n in shape])
