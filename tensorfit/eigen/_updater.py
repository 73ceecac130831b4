"""The local problem of A X = λ M X: the lowest eigenpairs of the pencil between the two frames.

All vectors share the frames, and the centre holds one core for each (Dolgov, Khoromskij, Oseledets
and Savostyanov, *Computation of extreme eigenvalues in higher dimensions using block tensor train
format*). The frames grow by preconditioned residuals (Kressner, Steinlechner and Uschmajew,
*Low-rank tensor methods with subspace correction for symmetric eigenvalue problems*).
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from .._checks import Array
from .._clock import OutOfTimeError
from .._linalg import EPSILON, LinearMap, eigh, norm, row_norms
from ..local._direct import factorization_work, factorize
from ..local._inverses import BlockJacobi, Inverse
from ..local._jacobi import pencil_basis
from ..local._site import Site
from ..local._work import VISIT_PRODUCTS, product_work
from ..sweeps._alternation import Update
from ..sweeps._enrichment import smoothed
from ._davidson import LocalPencil, Subspace
from ._levels import Levels
from ._problem import EigenProblem

# Each visit lowers the residuals by this factor. Davidson steps cost more than those of CG.
_REDUCTION = 0.1
# A bond keeps nothing finer than this share of the residual that the visit met. Finer directions
# belong to the error, and would multiply the rank by k at each core. A larger share costs sweeps.
_PROVISIONAL = 0.005
# Up to this many unknowns, and this many more for each vector, a dense eigensolver is the faster.
_DENSE, _DENSE_PER_VECTOR = 72, 8
# A preconditioner is given as many steps as a factorization would cost, each counted as this many
# products per vector, but within these bounds.
_STEP_WORK = 4
_MIN_STEPS, _MAX_STEPS = 12, 40
# The share of the smallest combination of the vectors that a truncation may drop.
_LARGEST_CUT = 0.03
# The most unknowns to factorize where block Jacobi is slow.
_FACTORIZED_UNKNOWNS = 2500
# A shift that turns out to lie inside the spectrum is moved down, to these multiples of its margin.
_RETREATS = 1, 10, 100, 1000


def largest_cut(rows: Array) -> float:
    """The norm that a truncation may drop from these vectors, and leave them independent.

    The residual does not bound this: a whole eigenvector could be dropped, and would leave none.
    """
    if len(rows) == 1:
        return _LARGEST_CUT * norm(rows)
    norms = row_norms(rows)
    units = rows / norms[:, None]
    # Vectors that are orthogonal in M can be close to each other in the plain norm.
    least = eigh(units.conj().dot(units.T))[0][0]
    return _LARGEST_CUT * float(norms.min()) * math.sqrt(max(least, EPSILON))


class EigenUpdater:
    """Improves the vectors at one core after another."""

    def __init__(self, problem: EigenProblem, levels: Levels, slow: set[int] | None = None) -> None:
        """A search is told in which modes block Jacobi is `slow`. Its own steps would say nothing:
        they are many wherever its vector slides down through a band of levels."""
        self.problem = problem
        self.levels = levels
        # For each wanted vector, the sum of the squared local residuals as the visits met them.
        self.tangent = np.zeros(problem.wanted)
        # The Davidson steps so far.
        self.steps = 0
        # About the operations so far, and ‖M X‖² for the latest M-normal vectors.
        self.operations = 0.0
        self.mass = 1.0
        self._jacobi = BlockJacobi(pencil_basis, prior_rate=1.0)
        # The modes in which block Jacobi has been slow.
        self.slow: set[int] = slow or set()
        self._finds_slow = slow is None

    def _inverse(self, space: Subspace) -> LinearMap:
        """About (B − σ C)⁻¹, for a σ that lies a margin below the lowest Ritz value.

        Nearer, an exact inverse would return the Ritz vector itself. Further, it would no longer
        tell the wanted levels from the next ones.
        """
        site, ritz = space.pencil.site, space.ritz
        lowest, margin = ritz.values[0], self.levels.margin(ritz.values[0], ritz.residual_norms[0])
        # The preconditioner does not know of the lifts, and its spectrum begins that much lower.
        lowest -= self.levels.lifts.max(initial=0)
        if site.mode in self.slow and site.operator.unknowns <= _FACTORIZED_UNKNOWNS:
            for retreat in _RETREATS:
                factors = factorize(site.shifted(lowest - retreat * margin), definite=True)
                if factors.definite:
                    break
            return factors.solve
        core = ritz.vectors[0].reshape(space.pencil.shape)
        # Blocks are factorized without pivoting, so block Jacobi can break down.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return self._jacobi.build(site, core, lowest - margin).apply
        return np.array  # No preconditioner: a copy.

    def _iterate(self, space: Subspace, targets: Array) -> LinearMap:
        """Davidson steps, with a factorization if block Jacobi fails. Returns the last inverse."""
        operator, mode = space.pencil.operator, space.pencil.site.mode
        step_work = _STEP_WORK * space.count * product_work(operator)
        allowed = int(
            np.clip(factorization_work(operator, True) / step_work, _MIN_STEPS, _MAX_STEPS)
        )
        while True:
            inverse = self._inverse(space)
            self.steps += space.iterate(inverse, targets, allowed, self.problem.budget.expired)
            is_solved = (space.ritz.residual_norms <= targets).all()
            if is_solved or mode in self.slow or not self._finds_slow:
                return inverse
            self.slow.add(mode)

    def update(self, site: Site, core: Array) -> Update:
        """The centre with lower Ritz values, each vector weighted by the accuracy that it needs."""
        problem, levels = self.problem, self.levels
        if problem.budget.expired():
            raise OutOfTimeError
        pencil = LocalPencil(site, problem.mass is not None, levels.lifts)
        # Only a spare can be lost here: the frames always have room for the wanted vectors.
        count = min(levels.count, pencil.dimension)
        space = Subspace(pencil, pencil.rows(core), count, problem.rng)
        residuals = space.ritz.residual_norms
        self.tangent += residuals[: problem.wanted] ** 2
        settled = levels.local_accuracies(space.ritz.values)
        must_solve = (residuals > settled).any()
        inverse = None
        if pencil.unknowns <= _DENSE + _DENSE_PER_VECTOR * count:
            # An iteration stays in the symmetry sectors of its start. While lower levels are looked
            # for, a small residual is therefore no reason to skip the dense solve.
            if must_solve or levels.is_searching:
                space = Subspace(pencil, pencil.solve_dense(count), count, problem.rng)
        elif must_solve:
            inverse = self._iterate(space, np.maximum(_REDUCTION * residuals, settled))
        ritz = space.ritz
        levels.note(ritz.values)
        self.operations += (space.products + VISIT_PRODUCTS) * pencil.operator.operations
        self.mass = float(ritz.masses.max()) ** 2
        provisional = max(_PROVISIONAL * residuals[: problem.wanted].max(), levels.provisional)
        accuracies = np.maximum(levels.accuracies(ritz.values), provisional)
        rows = ritz.vectors * (accuracies[0] / accuracies / ritz.masses)[:, None]

        def smooth(directions: Array, most: int) -> Array:
            chosen = Inverse(inverse or self._inverse(space))
            return smoothed(chosen, pencil.shape, directions, most)

        weights = [np.ones(count), -ritz.values]
        return Update(
            pencil.centre(rows), accuracies[0], weights, smooth, largest_cut=largest_cut(rows)
        )
