"""The lowest eigenpairs of a local pencil (B, C), by the block Davidson method with restarts.

Vectors are flattened cores, and a block holds them as its rows. The method keeps a subspace, takes
the best vectors in it (Rayleigh–Ritz), and extends it by their preconditioned residuals. A restart
keeps the present vectors and those before, which makes it at least as good as LOBPCG.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._checks import Array
from .._clock import checkpoint
from .._linalg import ABOVE_NOISE, LinearMap, eigh, gaussian, is_complex, row_norms
from ..local._labelled import labelled_product
from ..local._site import Site
from ._levels import LEVEL_NOISE

# The subspace holds this many blocks and this many more vectors. A larger one saves steps, and
# makes each cost more.
_BLOCKS, _SPARE_ROWS = 3, 9
# A row that keeps this share of its squared norm in a projection is orthogonal after it.
_KEPT_SHARE = 0.01


class IndefiniteMassError(ValueError):
    """The mass is not positive definite."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"mass must be positive definite, but {finding}. Check its sign, and remove unknowns "
            "that have no mass. For eigenpairs of a definite operator, swap the two and find "
            "1 / λ, as QuantizedBox.eigenpairs does."
        )


def lowest_pairs(matrix: Array, mass: Array | None, count: int) -> tuple[Array, Array]:
    """The lowest eigenvalues of a dense Hermitian pencil, and M-orthonormal columns for them."""
    if mass is None:
        values, vectors = eigh(matrix, count)
    else:
        checkpoint(8 * len(matrix) ** 3)
        driver = lapack.zhegvd if is_complex(matrix) else lapack.dsygvd
        values, vectors, failed = driver(matrix, mass)
        if failed:
            raise IndefiniteMassError("<Z, M Z> is not above its rounding error for some tensor Z")
    return values[:count], vectors[:, :count]


class LocalPencil:
    """A and M between the two frames of a site. `mass` is None for the identity.

    In a sector, only the `free` entries of a core may be nonzero. With `lifts`, A gains those
    multiples of Y Yᴴ for the tensors Y of the site.
    """

    def __init__(self, site: Site, has_mass: bool, lifts: Any = ()) -> None:
        self.site = site
        self.operator = site.operator
        self.mass = site.mass if has_mass else None
        self.shape = self.operator.shape
        self.unknowns = self.dimension = self.operator.unknowns
        self.free = None if site.labels is None else np.equal.outer(*site.labels).ravel()
        # The product with each of B and C.
        self.products: list[LinearMap] = [own for own in (self.operator, self.mass) if own]
        if self.free is not None and site.labels is not None:
            self.dimension = int(self.free.sum())
            self.products[0] = labelled_product(self.operator, *site.labels)
        self.lifted = None
        if any(lifts):
            tensors = np.array([tensor.ravel() for tensor in site.tensors()])
            self.lifted = self.confined(np.sqrt(lifts)[:, None] * tensors)

    def confined(self, rows: Array) -> Array:
        """The part of the rows in the sector."""
        return rows if self.free is None else rows * self.free

    def rows(self, core: Array) -> Array:
        """The vectors of a centre (n, r, k r')."""
        by_vector = core.reshape(-1, core.shape[2] // self.shape[2], self.shape[2])
        return by_vector.transpose(1, 0, 2).reshape(-1, self.unknowns)

    def centre(self, rows: Array) -> Array:
        """The inverse of `rows`."""
        by_vector = rows.reshape(len(rows), -1, self.shape[2]).transpose(1, 0, 2)
        return np.ascontiguousarray(by_vector).reshape(*self.shape[:2], -1)

    def solve_dense(self, count: int) -> Array:
        """The lowest eigenvectors, from the matrices."""
        mass = None if self.mass is None else self.mass.to_dense()
        matrix = self.operator.to_dense()
        if self.lifted is not None:
            matrix = matrix + self.lifted.T.dot(self.lifted.conj())
        if self.free is None:
            return lowest_pairs(matrix, mass, count)[1].T
        inside = np.ix_(self.free, self.free)
        rows = np.zeros((count, self.unknowns), matrix.dtype)
        pencil = matrix[inside], None if mass is None else mass[inside]
        rows[:, self.free] = lowest_pairs(*pencil, count)[1].T
        return rows


def new_rows(basis: Array, rows: Array) -> Array:
    """Orthonormal rows for what `rows` add to an orthonormal `basis`. Zero rows add nothing."""
    checkpoint(4 * rows.size * (len(basis) + len(rows)))
    rows = rows / (row_norms(rows)[:, None] + 1e-300)
    for _ in range(2):
        if len(basis):
            rows = rows - rows.dot(basis.conj().T).dot(basis)
        gram = rows.conj().dot(rows.T)
        if len(rows) == 1 and gram[0, 0].real > _KEPT_SHARE:
            return rows / math.sqrt(gram[0, 0].real)
        squares, axes = eigh(gram)
        # The Gram matrix holds squares, and is only accurate to the machine precision.
        is_new = squares > ABOVE_NOISE
        rows = (axes[:, is_new] / np.sqrt(squares[is_new])).T.dot(rows)
        if squares[0] > _KEPT_SHARE or not len(rows):
            break
    return rows


class Ritz(NamedTuple):
    """Ascending values θ, C-orthonormal vectors x, B x − θ C x, ‖C x‖, and the ratios of norms."""

    values: Array
    vectors: Array
    residuals: Array
    masses: Array
    residual_norms: Array


class Subspace:
    """An orthonormal basis, its images under B and C, and the `count` lowest Ritz pairs in it.

    It begins as the span of `rows`. Where those are too few or dependent, random ones join them.
    """

    def __init__(
        self, pencil: LocalPencil, rows: Array, count: int, rng: np.random.Generator
    ) -> None:
        self.pencil = pencil
        self.count = count
        self._operators = pencil.products
        capacity = max(_BLOCKS * count + _SPARE_ROWS, len(rows))
        # The basis, then its image under each operator. Without a mass, C's is the basis itself.
        self._rows = np.empty((1 + len(self._operators), capacity, pencil.unknowns), rows.dtype)
        self._projected = np.zeros((len(self._operators), capacity, capacity), rows.dtype)
        self._size = self.products = 0
        self._append(rows)
        while self._size < count:
            self._append(gaussian(rng, (count - self._size, pencil.unknowns), rows.dtype))
        self._project()
        self._earlier = self._coefficients

    def _append(self, rows: Array) -> bool:
        """Add what is new in `rows`, and say whether there was any."""
        old = self._size
        rows = new_rows(self._rows[0, :old], self.pencil.confined(rows))
        self._size = size = old + len(rows)
        self._rows[0, old:size] = rows
        self.products += len(rows)
        basis, shape = self._rows[0, :size], self.pencil.shape
        operations = self.pencil.operator.operations
        for operator, images, projected in zip(self._operators, self._rows[1:], self._projected):
            for index in range(old, size):
                checkpoint(operations)
                images[index] = operator(basis[index].reshape(shape)).ravel()
            if operator is self._operators[0] and (lifted := self.pencil.lifted) is not None:
                images[old:size] += rows.dot(lifted.conj().T).dot(lifted)
            # LAPACK's drivers read one triangle each, and not the same one.
            columns = basis.dot(images[old:size].conj().T)
            projected[:size, old:size] = columns.conj()
            projected[old:size, :size] = columns.T
        return size > old

    def _project(self) -> None:
        """The Rayleigh–Ritz step."""
        size, has_mass = self._size, self.pencil.mass is not None
        mass = self._projected[1, :size, :size] if has_mass else None
        values, columns = lowest_pairs(self._projected[0, :size, :size], mass, self.count)
        self._coefficients = columns.T
        checkpoint(2 * self.count * self._rows[:, :size].size)
        combined = self._coefficients @ self._rows[:, :size]
        weighted = combined[2 if has_mass else 0]
        residuals = combined[1] - values[:, None] * weighted
        masses = row_norms(weighted)
        self.ritz = Ritz(values, combined[0], residuals, masses, row_norms(residuals) / masses)

    def _restart(self) -> None:
        """Shrink to the present Ritz vectors and those before."""
        size = self._size
        both = np.zeros((size, 2 * self.count), self._rows.dtype)
        both[:, : self.count] = self._coefficients.T
        both[: self._earlier.shape[1], self.count :] = self._earlier.T
        axes = np.linalg.qr(both)[0]
        self._size = kept = axes.shape[1]
        self._rows[:, :kept] = axes.T @ self._rows[:, :size]
        self._projected[:, :kept, :kept] = axes.conj().T @ self._projected[:, :size, :size] @ axes
        self._coefficients = self._coefficients.dot(axes.conj())

    def _extend(self, directions: Array) -> bool:
        """Extend the subspace, and say whether it has grown."""
        if self._size + len(directions) > self._rows.shape[1]:
            self._restart()
        self._earlier = self._coefficients
        has_grown = self._append(directions)
        self._project()
        return has_grown

    def _improve(self, inverse: LinearMap, active: Array) -> bool:
        """One step for the `active` pairs. False if there is no new direction."""
        residuals = self.ritz.residuals[active]
        # Blocks are factorized without pivoting, so a preconditioner can break down.
        with np.errstate(all="ignore"):
            cores = residuals.reshape(-1, *self.pencil.shape)
            directions = np.array([inverse(core).ravel() for core in cores])
            is_sound = np.vdot(directions, directions).real < math.inf
        return (is_sound and self._extend(directions)) or self._extend(residuals)

    def iterate(
        self, inverse: LinearMap, targets: Array, max_steps: int, expired: Callable[[], bool]
    ) -> int:
        """Take steps until the errors are at most `targets`, and return how many.

        `ritz` is then the best iterate. That need not be the last: at residuals below √ε the values
        no longer tell a vector from a rougher one of the same level, and the two get mixed.
        """
        best = self.ritz
        steps = 0
        while steps < max_steps and not expired():
            active = self.ritz.residual_norms > targets
            if not active.any() or not self._improve(inverse, active):
                break
            steps += 1
            noise = LEVEL_NOISE * max(-best.values[0], best.values[-1], 1.0)
            is_lower = (self.ritz.values < best.values - noise).any()
            if (
                is_lower
                or (self.ritz.residual_norms / targets).max()
                < (best.residual_norms / targets).max()
            ):
                best = self.ritz
        self.ritz = best
        return steps
