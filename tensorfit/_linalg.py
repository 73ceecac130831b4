"""Dense factorizations, tuned for tall, thin matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ._checks import Array
from ._clock import checkpoint
from ._parallel import in_pieces, matmul

EPSILON = float(np.finfo(np.float64).eps)
LinearMap = Callable[[Array], Array]

# Four levels of relative rounding noise serve the whole package. That of a few operations:
OPERATION_NOISE = 4 * EPSILON
# That of a factorization or a sweep, and so the default accuracy of a rounding.
NOISE = 1e-14
# A size from here on is surely more than that noise.
ABOVE_NOISE = 1e-13
# The noise that cores may bring along from many earlier factorizations.
INHERITED_NOISE = 1e-12
# A float holds 2 to the first power with room to spare, and the products of several to the second.
FLOAT_BITS = 900
MODERATE_BITS = 150
# The square of a smaller norm is close to underflow, and loses digits.
SMALLEST_NORM = 1e-140
# Columns per block of a QR decomposition: wider blocks do more in matrix products, and more work.
_QR_BLOCK = 32
# The side of the triangular mask that is kept; beyond it, making one is cheap beside a QR.
_MASK_SIZE = 128
# A matrix is reduced before its SVD from this ratio of rows to columns, and this many entries, on.
# Below, the extra calls cost more than they save.
_TALL, _SMALL = 3, 400
# From these on, products with the matrix are most of the work, and Gram matrices are faster.
_VERY_TALL, _LARGE = 16, 10_000
# A basis from a Gram matrix of this condition is orthonormal to `NOISE`. Three rounds reach it from
# any condition that floats can hold.
_GRAM_CONDITION, _GRAM_ROUNDS = 50, 3
# Computing only some eigenpairs pays if the order is this many times their number.
_FEW_PAIRS = 8
# Directions that keep this share of their norm in a projection are orthogonal after it. Others are
# projected again, at most so many times.
_KEPT_SHARE, _PROJECTIONS = 1e-3, 8


def is_complex(array: Any) -> bool:
    """Whether an array, or anything else with a dtype, is complex."""
    return array.dtype.kind == "c"


def adjoint(matrix: Array) -> Array:
    """Mᴴ, of a matrix or of each in a stack. For a real M it is a view."""
    return matrix.conj().swapaxes(-1, -2)


def ldexp(array: Array, exponent: Any, out: Array | None = None) -> Array:
    """array · 2^exponent, exactly: `numpy.ldexp` for complex arrays too."""
    if not is_complex(array):
        return np.ldexp(array, exponent, out=out)
    if out is None:
        out = np.empty(np.broadcast_shapes(array.shape, np.shape(exponent)), complex)
    np.ldexp(array.real, exponent, out=out.real)
    np.ldexp(array.imag, exponent, out=out.imag)
    return out


def magnitudes(array: Array) -> Array:
    """max(|Re a|, |Im a|) of each entry: |a| within √2, but cheaper and free of overflow."""
    if is_complex(array):
        return np.maximum(np.abs(array.real), np.abs(array.imag))
    return np.abs(array)


def split_number(value: complex) -> tuple[Any, int]:
    """(m, e) with `value` = m · 2^e and |m| near one: `math.frexp` for complex numbers too."""
    if not isinstance(value, complex):
        return math.frexp(value)
    exponent = math.frexp(max(abs(value.real), abs(value.imag)))[1]
    return complex(math.ldexp(value.real, -exponent), math.ldexp(value.imag, -exponent)), exponent


def gaussian(rng: np.random.Generator, shape: Sequence[int], dtype: Any = float) -> Array:
    """Independent normal entries of variance one, real or complex."""
    if np.dtype(dtype).kind != "c":
        return rng.standard_normal(shape)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)


def white_noise(rng: np.random.Generator, count: int, dtype: Any) -> Array:
    """Independent entries of mean zero and variance one. Uniform ones are drawn the fastest."""
    parts = np.dtype(dtype).itemsize // 8
    bound = math.sqrt(3 / parts)
    return rng.uniform(-bound, bound, parts * count).view(dtype)


def norm(array: Array) -> float:
    """The Frobenius norm of an array whose squares stay in range."""
    flat = array.ravel(order="K")
    return math.sqrt(np.vdot(flat, flat).real)


def row_norms(matrix: Array) -> Array:
    """The Euclidean norm of each row."""
    if len(matrix) == 1:
        # A third of the time, which counts in the steps of one small vector.
        return np.array([norm(matrix)])
    return np.sqrt(np.einsum("ij,ij->i", matrix.conj(), matrix).real)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by QR iteration where divide and conquer fails to converge."""
    side = min(matrix.shape)
    checkpoint(4 * matrix.size * side + 16 * side**3)
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def least_squares(matrix: Array, rhs: Array, cutoff: float = NOISE) -> Array:
    """M⁺ b for a vector or a matrix b. Singular values up to `cutoff` σ₁ count as zero.

    The factors are applied in turn: forming M⁺ would leave a residual of ε cond(M) ‖b‖.
    """
    left, values, right = svd(matrix)
    kept = values > cutoff * values[0]
    return adjoint(right[kept]) / values[kept] @ (adjoint(left[:, kept]) @ rhs)


def pseudo_inverse(matrix: Array) -> Array:
    """M⁺, for an M with few rows."""
    return least_squares(matrix, np.eye(len(matrix)))


def column_basis(matrix: Array, cutoff: float) -> tuple[Array, Array]:
    """The numbers of some independent columns, and the combinations of them that give all columns.

    Pivoting keeps the largest columns, so the others are combinations of moderate size. A pivot up
    to `cutoff` times the first counts as zero.
    """
    checkpoint(4 * matrix.size * min(matrix.shape))
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(pivots > cutoff * pivots[0]))
    mixing = np.zeros((max(rank, 1), len(order)), matrix.dtype)
    if rank:
        mixing[:, order] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank])
    # Noise in place of a zero would be multiplied from core to core, down to subnormal numbers.
    mixing[np.abs(mixing) < EPSILON] = 0
    return order[: len(mixing)], mixing


def eigh(matrix: Array, count: int | None = None) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of a Hermitian matrix: all, or at least `count`."""
    checkpoint(4 * len(matrix) ** 3)
    if count is not None and len(matrix) > _FEW_PAIRS * count:
        driver = lapack.zheevr if is_complex(matrix) else lapack.dsyevr
        values, vectors, found, _, failed = driver(matrix, range="I", iu=count)
        if found == count and not failed:
            return values[:count], vectors
    driver = lapack.zheevd if is_complex(matrix) else lapack.dsyevd
    values, vectors, failed = driver(matrix)
    return scipy.linalg.eigh(matrix, driver="ev") if failed else (values, vectors)


def _lapack(name: str, matrix: Array) -> Any:
    """The LAPACK routine `name` for the type of `matrix`."""
    return getattr(lapack, ("z" if is_complex(matrix) else "d") + name)


def _householder(matrix: Array) -> tuple[Array, Array]:
    """Reflectors and block factors of a QR decomposition; recursive, so fast on thin matrices."""
    checkpoint(2 * matrix.size * min(matrix.shape))
    return _lapack("geqrt", matrix)(min(_QR_BLOCK, *matrix.shape), matrix)[:2]


@cache
def _upper_mask() -> Array:
    return ~np.tri(_MASK_SIZE, k=-1, dtype=bool)


def _upper(matrix: Array) -> Array:
    """`numpy.triu`, which on a small matrix spends most of its time on making the mask."""
    rows, columns = matrix.shape
    if max(rows, columns) > _MASK_SIZE:
        return np.triu(matrix)
    return np.where(_upper_mask()[:rows, :columns], matrix, 0.0)


def triangular_factor(matrix: Array) -> Array:
    """R of a backward stable QR decomposition, shape (min(m, k), k)."""
    return _upper(_householder(matrix)[0][: min(matrix.shape)])


def pivoted_cholesky(gram: Array, floor: float) -> Array:
    """C with CᴴC ≈ `gram` whose rows fall in size, cut where the pivots reach `floor`."""
    factor, order, rank, _ = _lapack("pstrf", gram)(gram, tol=floor)
    return _upper(factor[:rank])[:, np.argsort(order)]


def gram_matrix(matrix: Array) -> Array:
    """MᴴM, at half the work of a general product."""
    rows, columns = matrix.shape
    if is_complex(matrix):
        if not matrix.flags.c_contiguous:
            return matmul(adjoint(matrix), matrix)
        # NumPy sees the symmetry only in a real product.
        real = gram_matrix(matrix.view(float))
        return real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2])
    operations = float(matrix.size * columns)
    checkpoint(operations)
    first, *rest = in_pieces(lambda part: matrix[part].T @ matrix[part], rows, operations)
    return sum(rest, first)


def _split_by_grams(matrix: Array) -> tuple[Array, Array] | None:
    """`svd_split` by matrix products alone; None if the columns are dependent.

    Each round scales the columns to norm one, and turns them by the eigenvectors of their Gram
    matrix. Both steps are backward stable, and a round lowers the condition by up to 10⁸. Once it
    is small, the Gram matrix holds an orthonormal basis (SVQB of Stathopoulos and Wu, 2002).
    """
    carry = np.eye(matrix.shape[1])
    for _ in range(_GRAM_ROUNDS):
        gram = gram_matrix(matrix)
        sizes = np.sqrt(gram.diagonal().real)
        if not SMALLEST_NORM < sizes.min() <= sizes.max() < 1 / SMALLEST_NORM:
            return None
        values, vectors = eigh(gram / np.outer(sizes, sizes))
        turn, carry = vectors / sizes[:, None], (adjoint(vectors) * sizes) @ carry
        if values[0] * _GRAM_CONDITION > values[-1]:
            roots = np.sqrt(values)
            left, values, right = svd(roots[:, None] * carry)
            return matmul(matrix, (turn / roots) @ left), values[:, None] * right
        matrix = matmul(matrix, turn)
    return None


def svd_split(matrix: Array) -> tuple[Array, Array]:
    """M = Q C, with Q (m, min(m, k)) the left singular vectors and C = Σ Vᴴ.

    The norms of the rows of C are the singular values, so dropping trailing rows truncates.
    Q is orthonormal and Q C equals M to rounding error, whatever the rank of M.
    """
    rows, columns = matrix.shape
    if columns == 1 and (size := norm(matrix)) > SMALLEST_NORM:
        return matrix / size, np.array([[size]], matrix.dtype)
    if rows < _TALL * columns or rows * columns < _SMALL:
        left, values, right = svd(matrix)
        return left, values[:, None] * right
    checkpoint(8 * matrix.size * columns)
    is_large = rows > _VERY_TALL * columns and matrix.size > _LARGE
    if is_large and (split := _split_by_grams(matrix)) is not None:
        return split
    reflectors, blocks = _householder(matrix)
    left, values, right = svd(_upper(reflectors[:columns]))
    padded = np.zeros((rows, columns), matrix.dtype, order="F")
    padded[:columns] = left
    basis = _lapack("gemqrt", matrix)(reflectors, blocks, padded, overwrite_c=True)[0]
    return np.ascontiguousarray(basis), values[:, None] * right


def truncation_rank(values: Array, threshold: float) -> int:
    """The fewest leading `values` to keep so that the rest have norm at most `threshold`."""
    tails = np.cumsum(np.square(values[::-1]))
    return max(1, len(values) - int(np.searchsorted(tails, threshold**2, side="right")))


def extend_basis(basis: Array, directions: Array, rng: np.random.Generator) -> Array:
    """Orthonormal columns (m, k), orthogonal to `basis`, for the new part of `directions` (m, k).

    Random directions fill in where `directions` has too little outside `basis`.
    """
    for _ in range(_PROJECTIONS):
        size = norm(directions)
        directions = directions - basis @ (adjoint(basis) @ directions)
        directions, carry = svd_split(directions)
        values = row_norms(carry)
        if values.min() > _KEPT_SHARE * size:
            return directions
        lost = values <= NOISE * size
        directions[:, lost] = rng.standard_normal((len(basis), lost.sum())) / math.sqrt(len(basis))
    return directions
