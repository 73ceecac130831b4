"""27 linear systems of the kinds that people solve in the TT format, and the paper's three cases.

A quantized mode has its most significant bit first.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from cases import CASES
from common import with_rhs

from tensorfit import (
    DiagonalOperator,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    identity,
    interop,
    kron,
    outer,
    problems,
)

Pair = tuple[TTOperator, TensorTrain]
# Rounding to this relative error removes the ranks that are zero in exact arithmetic.
NOISE = 5e-14


class System(NamedTuple):
    """A way to build an operator and a right-hand side, and the relative residual to reach."""

    build: Callable[..., Pair]
    tol: float
    # The name of a data file, if `build` needs its path.
    file: str | None = None
    # The options with which ttpy does best.
    options: Mapping[str, Any] = {}


def plus_identity(operator: TTOperator, shift: float = 1.0) -> TTOperator:
    return operator + shift * identity(operator.mode_sizes)


def with_ones(operator: TTOperator) -> Pair:
    return operator, TensorTrain.ones(operator.mode_sizes)


def first_entry(shape: Sequence[int]) -> TensorTrain:
    """The tensor with a one at (0, …, 0), and zeros elsewhere."""
    return TensorTrain.rank_one([np.eye(1, n)[0] for n in shape])


def grid(n: int) -> np.ndarray:
    return np.linspace(0, 1, n + 2)[1:-1]


def diffusion(n: int, coefficient: Callable[[np.ndarray], Any] = np.ones_like) -> Any:
    """−(a u')' on `grid(n)`, with a taken between the points."""
    difference = (n + 1) * (scipy.sparse.eye(n + 1, n) - scipy.sparse.eye(n + 1, n, k=-1))
    values = coefficient((np.arange(n + 1) + 0.5) / (n + 1))
    return difference.T @ scipy.sparse.diags(values, dtype=float) @ difference


def all_steps(operator: TTOperator, derivative: Any) -> TTOperator:
    """A ⊗ I + I ⊗ D: the equation u' + A u at all times, which are the last mode."""
    in_time = KroneckerProduct([derivative])
    in_space = kron(operator, identity(in_time.mode_sizes))
    return in_space + kron(identity(operator.mode_sizes), in_time)


def _all_quantized_steps(operator: TTOperator, start: TensorTrain, end: float, levels: int) -> Pair:
    """2^levels implicit Euler steps of u' + A u = 0, as u_k + dt A Σ_{j ≤ k} u_j = start."""
    # j ≤ k: the bits are equal until one of k is higher, and then they are free.
    core = np.zeros((2, 2, 2, 2))
    core[0, :, :, 0] = np.eye(2)
    core[0, 1, 0, 1] = 1
    core[1, :, :, 1] = 1
    running_sum = TTOperator([core[:1], *[core] * (levels - 2), core.sum(3, keepdims=True)])
    integral = kron(end / 2**levels * operator, running_sum)
    return plus_identity(integral), outer(start, TensorTrain.ones([2] * levels))


def convection() -> Pair:
    """−Δu + 10 v · ∇u = 1 at d = 10, along the unit diagonal v, by upwind differences."""
    d, n = 10, 50
    upwind = (n + 1) * (scipy.sparse.eye(n) - scipy.sparse.eye(n, k=-1))
    return with_ones(KroneckerSum([diffusion(n) + 10 / np.sqrt(d) * upwind] * d))


def cascade_step() -> Pair:
    """One implicit Euler step of length 10 for 20 proteins, from the empty state."""
    return plus_identity(10 * problems.signalling_cascade(20, 64)), first_entry([64] * 20)


def cascade_spacetime() -> Pair:
    """The same time in 256 steps, all at once."""
    steps = 256
    difference = scipy.sparse.eye(steps) - scipy.sparse.eye(steps, k=-1)
    operator = all_steps(10 / steps * problems.signalling_cascade(20, 64), difference)
    return operator, first_entry(operator.mode_sizes)


def cascade_slab() -> Pair:
    """The linear cascade on 0 < t ≤ 1, by collocation at 12 Chebyshev points."""
    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts2(13)
    slopes = chebyshev.chebval(points, chebyshev.chebder(np.eye(13), scl=2))
    derivative = np.linalg.solve(chebyshev.chebvander(points, 12).T, slopes).T
    # The value at t = 0 is known, so its column goes to the right-hand side.
    rhs = outer(first_entry([16] * 10), TensorTrain.rank_one([-derivative[1:, 0]]))
    return all_steps(problems.linear_cascade(10, 16), derivative[1:, 1:]), rhs


def bead_spring() -> Pair:
    """An implicit Euler step of length 0.1 for three springs in shear flow, from rest."""
    equilibrium = np.exp(-np.square(12 * grid(32) - 6) / 2)
    operator = plus_identity(0.1 * problems.bead_spring(3, 32))
    return operator, TensorTrain.rank_one([equilibrium] * 6)


def cookies() -> Pair:
    """Four discs with 11 conductivities each, on a 31 × 31 grid."""
    return with_ones(problems.cookies(31))


def karhunen_loeve() -> Pair:
    """20 random variables at degree 4, on a 31 × 31 grid, with the source 1."""
    return problems.karhunen_loeve(31), outer(TensorTrain.ones([31**2]), first_entry([5] * 20))


def radial(n: int = 128) -> Pair:
    """−div((1 + ‖x‖²) ∇u) = 1 in three dimensions."""
    plain, squares = diffusion(n), scipy.sparse.diags(grid(n) ** 2)
    terms = [{axis: diffusion(n, lambda x: 1 + x**2)} for axis in range(3)]
    terms += [{axis: plain, other: squares} for axis, other in itertools.permutations(range(3), 2)]
    return with_ones(TTOperator.from_terms([n] * 3, terms))


def inclusion() -> Pair:
    """Conductivity 1e4 in the central cube of side 1/2, and 1 around it."""

    def inside(x: np.ndarray) -> np.ndarray:
        return 1.0 * ((x > 0.25) & (x < 0.75))

    n = 64
    cube = KroneckerSum([diffusion(n, inside)] * 3, mass=[np.diag(inside(grid(n)))] * 3)
    return with_ones(KroneckerSum([diffusion(n)] * 3) + (1e4 - 1) * cube)


def multiterm() -> Pair:
    """Diffusion in the plane with the cubic Taylor polynomial of exp(10 x y) as coefficient."""
    n = 2000
    terms = []
    for power, weight in enumerate([1, 10, 10**2 / 2, 10**3 / 6]):
        stiffness = diffusion(n, lambda x, power=power: x**power)
        mass = scipy.sparse.diags(grid(n) ** power)
        terms += [(weight, {0: stiffness, 1: mass}), (weight, {0: mass, 1: stiffness})]
    return with_ones(TTOperator.from_terms([n, n], terms))


def bilinear_lyapunov() -> Pair:
    """K X + X K − N X N = b bᵀ, for heat flow in a square that is controlled along one edge."""
    n = 45
    stiffness = scipy.sparse.kronsum(diffusion(n), diffusion(n))
    edge = np.repeat(np.eye(1, n)[0], n)
    control = scipy.sparse.diags((n + 1) * edge)
    operator = KroneckerSum([stiffness] * 2) - KroneckerProduct([control] * 2)
    return operator, TensorTrain.rank_one([edge] * 2)


def cascade_qtt() -> Pair:
    """The signalling cascade up to t = 10 in 4,096 steps, with all modes quantized."""
    bits = (2,) * 120
    operator = problems.signalling_cascade(20, 64).reshape(bits, tol=NOISE)
    return _all_quantized_steps(operator, first_entry(bits), end=10, levels=12)


def toggle_qtt() -> Pair:
    """An implicit Euler step of length 10 for the toggle switch, quantized."""
    bits = (2,) * 16
    operator = plus_identity(10 * problems.toggle_switch(256))
    # The rates have no exact low rank.
    return operator.reshape(bits, tol=1e-12), first_entry(bits)


def poisson(dim: int, levels: int, shift: float = 0.0) -> Pair:
    """−Δu + shift u = 1, quantized."""
    return with_ones(plus_identity(problems.quantized_laplace(levels, dim), shift))


def along_axes(operator: TTOperator, dim: int) -> list[TTOperator]:
    """The operator on each of `dim` axes in turn, with the identity on the others."""
    unit = identity(operator.mode_sizes)
    return [reduce(kron, [unit] * k + [operator] + [unit] * (dim - 1 - k)) for k in range(dim)]


def variable(dim: int, levels: int, waves: int) -> Pair:
    """−div(a ∇u) = 1 for a = 1 + 0.9 Π sin(2π waves x_k); u = 0 at 0, and no flux at 1."""
    n = 2**levels
    # exp(i φ (k + 1/2)) is a product over the bits of k, so its imaginary part has rank 2.
    phase = 2 * np.pi * waves / n
    factors = [[1, np.exp(1j * phase * 2**bit)] for bit in reversed(range(levels))]
    sine = (np.exp(0.5j * phase) * TensorTrain.rank_one(factors)).imag
    coefficient = DiagonalOperator(0.9 * reduce(outer, [sine] * dim) + 1)
    slopes = along_axes(problems.quantized_tridiagonal(levels, -n, n, 0), dim)
    return with_ones(sum(slope.T @ coefficient @ slope for slope in slopes).round(tol=NOISE))


def _hats(levels: int, fine: int, differences: bool) -> TTOperator:
    """The hat functions of the mesh with 2^(levels − fine) elements, at the 2^levels finest nodes.

    Column (j, 0, …, 0) is the hat of node j + 1, or its backward differences. The others are zero.
    """
    # Within an element, the state is the weights of the values at its right and its left end.
    halving = np.zeros((2, 2, 2, 2))
    halving[:, 0, 0] = [[0.5, 0], [0.5, 1]]
    halving[:, 1, 0] = [[1, 0.5], [0, 0.5]]
    # Between elements, it says whether the hat is that of the node before the element.
    carry = np.zeros((2, 2, 2, 2))
    carry[0, :, :, 0] = np.eye(2)
    carry[0, 1, 0, 1] = carry[1, 0, 1, 1] = 1
    cores = [carry] * (levels - fine) + [halving] * fine
    cores[0] = cores[0][:1]
    # In the finest element, take the value at the right end, or subtract that at the left end.
    cores[-1] = cores[-1] @ np.array([[1], [-1 if differences else 0]])
    return TTOperator(cores)


def bpx() -> Pair:
    """C A C w = C f for −u'' = 1 on 2³⁰ linear elements, with u(0) = u'(1) = 0.

    C = 2⁻³⁰ Σ P Pᵀ over the hats P of all levels is the BPX preconditioner, as in Bachmayr and
    Kazeev, *Stability of low-rank tensor representations and structured multilevel preconditioning
    for elliptic PDEs*. The differences are taken level by level, since A @ C would cancel.
    """
    levels = 30
    hats = [_hats(levels, fine, differences=False) for fine in range(levels + 1)]
    slopes = [_hats(levels, fine, differences=True) for fine in range(levels + 1)]
    gradient = sum(slope @ hat.T for slope, hat in zip(slopes, hats)).round(tol=1e-15)
    preconditioner = sum(hat @ hat.T for hat in hats) / 2**levels
    load = TensorTrain.ones([2] * levels) - 0.5 * TensorTrain.rank_one([[0, 1]] * levels)
    return (gradient.T @ gradient).round(tol=NOISE), (preconditioner @ load).round(tol=NOISE)


def transport() -> Pair:
    """u_t = u_x + u_y on a periodic (−10, 10)² up to t = 0.2, quantized in space and time."""
    levels = 10
    points, h = np.linspace(-10, 10, 2**levels, endpoint=False, retstep=True)
    backward = problems.quantized_tridiagonal(levels, 0.5 / h, 0, -0.5 / h, periodic=True)
    bump = TensorTrain.from_dense(np.exp(-(points**2)).reshape([2] * levels), tol=3e-12)
    operator = sum(along_axes(backward, 2))
    return _all_quantized_steps(operator, outer(bump, bump), end=0.2, levels=6)


def heisenberg() -> Pair:
    """H + 30 I for 40 spins, whose H has the lowest eigenvalue −17.54, with the Néel state."""
    neel = TensorTrain.rank_one([[1, 0], [0, 1]] * 20)
    return plus_identity(problems.heisenberg_chain(40), 30), neel


def ising() -> Pair:
    """H − E₀ + 1 for 40 spins in the field 2, with all spins along the field."""
    d, field = 40, 2.0
    lowest = -np.linalg.norm(field * np.eye(d) + np.eye(d, k=1), "nuc")
    operator = plus_identity(problems.ising_chain(d, field, axis="x"), 1 - lowest)
    return operator, first_entry([2] * d)


def toolbox(path: Path) -> Pair:
    """A system of Dolgov and Oseledets, from one of TT-Toolbox's files."""
    return interop.load_mat(path, "A"), interop.load_mat(path, "rhs")


def spin_chain_known() -> Pair:
    """The indefinite Heisenberg chain of 20 spins, with a random solution of rank 4."""
    rng = np.random.default_rng(0)
    ranks = [1, 2, *[4] * 17, 2, 1]
    solution = TensorTrain([rng.standard_normal((r, 2, s)) for r, s in itertools.pairwise(ranks)])
    operator = problems.heisenberg_chain(20)
    return operator, (operator @ solution).round(tol=NOISE)


def lindblad(d: int = 6) -> Pair:
    """The steady state of d driven spins. The empty first row is replaced by trace = 1."""
    first = first_entry([4] * d)
    return problems.lindblad_chain(d) + DiagonalOperator(first), first


def kronecker_pair() -> Pair:
    """A X Bᵀ + C X Dᵀ = F with Gaussian matrices of order 30, so that X has full rank."""
    *matrices, rhs = np.random.default_rng(0).standard_normal((5, 30, 30))
    operator = KroneckerProduct(matrices[:2]) + KroneckerProduct(matrices[2:])
    return operator, TensorTrain.from_dense(rhs, tol=0)


def _paper(name: str) -> System:
    return System(lambda: with_rhs(CASES[name].build()), CASES[name].tol)


FIELD = {
    "large modes": {
        "convection": System(convection, 1e-8),
        "cascade_step": System(cascade_step, 1e-4),
        "cascade_spacetime": System(cascade_spacetime, 1e-4),
        "cascade_slab": System(cascade_slab, 1e-6),
        "bead_spring": System(bead_spring, 1e-5),
        "cookies": System(cookies, 1e-4),
        "karhunen_loeve": System(karhunen_loeve, 1e-4),
        "radial": System(radial, 1e-6),
        "inclusion": System(inclusion, 1e-6),
        "multiterm": System(multiterm, 1e-6),
        "bilinear_lyapunov": System(bilinear_lyapunov, 1e-6),
    },
    "small modes": {
        "cascade_qtt": System(cascade_qtt, 1e-4),
        "toggle_qtt": System(toggle_qtt, 1e-6),
        "poisson_1d": System(partial(poisson, dim=1, levels=15), 1e-6),
        "poisson_2d": System(partial(poisson, dim=2, levels=12), 1e-6),
        "poisson_3d": System(partial(poisson, dim=3, levels=12), 1e-4),
        "variable_1d": System(partial(variable, dim=1, levels=14, waves=64), 1e-5),
        "variable_2d": System(partial(variable, dim=2, levels=8, waves=4), 1e-4),
        "bpx": System(bpx, 1e-10),
        "helmholtz_qtt": System(partial(poisson, dim=2, levels=9, shift=-400), 1e-5),
        "transport": System(transport, 1e-5),
        "heisenberg": System(heisenberg, 1e-4),
        "ising": System(ising, 1e-6),
        "toolbox_ex5": System(toolbox, 1e-4, "tt-solve_ex5.mat"),
    },
    "far from definite": {
        "spin_chain_known": System(spin_chain_known, 1e-6),
        "lindblad": System(lindblad, 1e-6),
        "kronecker_pair": System(kronecker_pair, 1e-6),
    },
}
PAPER = {
    "diffusion_10": _paper("diffusion, d = 10"),
    "diffusion_60": _paper("diffusion, d = 60"),
    "newton_potential_60": _paper("Newton potential, d = 60"),
}
