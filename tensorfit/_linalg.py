"""Dense factorizations and Krylov solvers, tuned for tall, thin matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ._checks import Array

EPSILON = float(np.finfo(np.float64).eps)
LinearMap = Callable[[Array], Array]


def norm(array: Array) -> float:
    """The Frobenius norm of an array whose squares stay in range."""
    flat = array.ravel(order="K")
    return math.sqrt(flat @ flat)


def row_norms(matrix: Array) -> Array:
    """The Euclidean norm of each row."""
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by QR iteration where divide and conquer fails to converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of a symmetric matrix."""
    values, vectors, failed = lapack.dsyevd(matrix)
    return scipy.linalg.eigh(matrix, driver="ev") if failed else (values, vectors)


def _householder(matrix: Array) -> tuple[Array, Array]:
    """Reflectors and block factors of a QR decomposition; recursive, so fast on thin matrices."""
    return lapack.dgeqrt(min(32, *matrix.shape), matrix)[:2]


def triangular_factor(matrix: Array) -> Array:
    """R of a backward stable QR decomposition, shape (min(m, k), k)."""
    return np.triu(_householder(matrix)[0][: min(matrix.shape)])


def pivoted_triangular_factor(matrix: Array) -> Array:
    """C with CᵀC = MᵀM whose rows fall in size: the factor of a QR with column pivoting."""
    factor, order = scipy.linalg.qr(
        triangular_factor(matrix), mode="r", pivoting=True, check_finite=False
    )
    return factor[:, np.argsort(order)]


def pivoted_cholesky(gram: Array, floor: float) -> Array:
    """C with CᵀC ≈ `gram` whose rows fall in size, cut where the pivots reach `floor`."""
    factor, order, rank, _ = lapack.dpstrf(gram, tol=floor)
    return np.triu(factor[:rank])[:, np.argsort(order)]


def svd_split(matrix: Array) -> tuple[Array, Array]:
    """M = Q C, with Q (m, min(m, k)) the left singular vectors and C = Σ Vᵀ.

    The norms of the rows of C are the singular values, so dropping trailing rows truncates.
    Q is orthonormal and Q C equals M to rounding error, whatever the rank of M.
    """
    rows, columns = matrix.shape
    if columns == 1 and (size := norm(matrix)) > 1e-140:
        return matrix / size, np.array([[size]])
    if rows < 3 * columns or rows * columns < 400:
        left, values, right = svd(matrix)
        return left, values[:, None] * right
    if (factors := _svd_split_by_gram(matrix)) is not None:
        return factors
    reflectors, blocks = _householder(matrix)
    left, values, right = svd(np.triu(reflectors[:columns]))
    padded = np.zeros((rows, columns), order="F")
    padded[:columns] = left
    basis = lapack.dgemqrt(reflectors, blocks, padded, overwrite_c=True)[0]
    return np.ascontiguousarray(basis), values[:, None] * right


def _svd_split_by_gram(matrix: Array) -> tuple[Array, Array] | None:
    """`svd_split` in matrix products, or None where M is too ill-conditioned for that.

    The eigenvectors W of MᵀM make the columns of M W orthogonal up to ε cond(M)². A Cholesky QR
    of these columns then meets a matrix that, after scaling, is close to the identity, and so
    loses no accuracy. Both steps are backward stable; the closeness is checked.
    """
    rotation = np.ascontiguousarray(eigh(matrix.T @ matrix)[1][:, ::-1])
    rotated = matrix @ rotation
    gram = rotated.T @ rotated
    sizes = np.sqrt(gram.diagonal())
    if not sizes.min() > 1e-140:
        return None
    if np.any(np.diff(sizes) > 0):
        order = np.argsort(-sizes)
        rotation, rotated, sizes = rotation[:, order], rotated[:, order], sizes[order]
        gram = gram[np.ix_(order, order)]
    gram = gram / sizes / sizes[:, None]
    factor, failed = lapack.dpotrf(gram)
    if failed or factor.diagonal().min() < 0.5:
        return None
    inverse = lapack.dtrtri(factor)[0]
    if norm(inverse) ** 2 > len(sizes) + 16:
        return None
    return rotated @ (inverse / sizes[:, None]), (factor * sizes) @ rotation.T


def truncation_rank(values: Array, threshold: float) -> int:
    """The fewest leading `values` to keep so that the rest have norm at most `threshold`."""
    tails = np.cumsum(np.square(values[::-1]))
    return max(1, len(values) - int(np.searchsorted(tails, threshold**2, side="right")))


def extend_basis(basis: Array, directions: Array, rng: np.random.Generator) -> Array:
    """Orthonormal columns (m, k), orthogonal to `basis`, for the new part of `directions` (m, k).

    Random directions fill in where `directions` has too little outside `basis`.
    """
    for _ in range(8):
        size = norm(directions)
        directions = directions - basis @ (basis.T @ directions)
        directions, carry = svd_split(directions)
        values = row_norms(carry)
        if values.min() > 1e-3 * size:
            return directions
        lost = values <= 1e-14 * size
        directions[:, lost] = rng.standard_normal((len(basis), lost.sum())) / math.sqrt(len(basis))
    return directions


class KrylovResult(NamedTuple):
    """The correction found, the residual left, and what the iteration met on its way."""

    solution: Array
    residual: Array
    iterations: int
    converged: bool
    indefinite: bool = False
    singular: bool = False


# A preconditioned Krylov step is of order one. A step this long divides by rounding noise.
_SINGULAR_STEP = 1e10


def conjugate_gradients(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Array,
    threshold: float,
    max_iter: int,
    expired: Callable[[], bool] = bool,
) -> KrylovResult:
    """Solve A x = b from x = 0 until ‖b − A x‖ ≤ `threshold`, in at least one step.

    Stops before a step along which A has zero or negative curvature, and says which.
    """
    solution, residual = np.zeros(rhs.shape), rhs
    direction, previous = solution, 1.0
    for iteration in range(max_iter):
        smoothed = precondition(residual)
        energy = float(np.vdot(residual, smoothed))
        if energy <= 0:
            return KrylovResult(solution, residual, iteration, not residual.any())
        if iteration:
            direction *= energy / previous
            direction += smoothed
        else:
            direction = smoothed.copy() if smoothed is residual else smoothed
        image = apply(direction)
        curvature = float(np.vdot(direction, image))
        if curvature * _SINGULAR_STEP <= energy:
            negative = curvature < -1e-6 * energy
            return KrylovResult(solution, residual, iteration, False, negative, not negative)
        step, previous = energy / curvature, energy
        blas.daxpy(direction.ravel(), solution.ravel(), a=step)
        image *= -step
        image += residual
        residual = image
        if norm(residual) <= threshold:
            return KrylovResult(solution, residual, iteration + 1, True)
        if expired():
            break
    return KrylovResult(solution, residual, iteration + 1, False)


def minimal_residuals(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Array,
    threshold: float,
    max_iter: int,
    expired: Callable[[], bool] = bool,
) -> KrylovResult:
    """Solve A x = b for any square A, like `conjugate_gradients`, by restarted GCR.

    Its iterates are those of right-preconditioned GMRES, and it keeps the true residual at hand,
    so one step costs one product with A; SciPy's solvers spend a second one on each restart.
    """
    solution, residual = np.zeros_like(rhs), rhs.copy()
    pairs: list[tuple[Array, Array]] = []
    for iteration in range(max_iter):
        direction = precondition(residual)
        image = apply(direction)
        for old_direction, old_image in pairs:
            overlap = float(np.vdot(old_image, image))
            image -= overlap * old_image
            direction = direction - overlap * old_direction
        size = norm(image)
        if size * _SINGULAR_STEP <= norm(residual):
            return KrylovResult(solution, residual, iteration, False, singular=not pairs)
        image, direction = image / size, direction / size
        step = float(np.vdot(image, residual))
        solution += step * direction
        residual -= step * image
        if norm(residual) <= threshold:
            return KrylovResult(solution, residual, iteration + 1, True)
        if expired():
            break
        pairs = [*pairs, (direction, image)] if len(pairs) < 30 else []
    return KrylovResult(solution, residual, iteration + 1, False)
