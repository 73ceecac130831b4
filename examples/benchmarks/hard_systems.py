"""Systems whose solutions have ranks of 40 to 200, and a way to draw others of the same kinds."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from field_systems import (
    NOISE,
    Pair,
    System,
    all_steps,
    convection,
    diffusion,
    first_entry,
    grid,
    lindblad,
    plus_identity,
    toolbox,
)

from tensorfit import (
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    eigenpairs,
    kron,
    outer,
    problems,
)


def central(n: int, length: float = 1.0) -> np.ndarray:
    """u′ by central differences, on n inner points of an interval."""
    return (np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) / (2 * length)


def unit(n: int, row: int, column: int) -> np.ndarray:
    """The matrix with a single one."""
    return np.outer(np.eye(n)[row], np.eye(n)[column])


def fokker_planck(d: int = 6, n: int = 24, dt: float = 0.1) -> Pair:
    """An implicit step for the density of the Lorenz-96 model with noise, on (−6, 6)^d."""
    x, slope = 12 * grid(n) - 6, central(n, 12)
    terms = [{k: slope @ np.diag(1 - x) + diffusion(n).toarray() / 12**2} for k in range(d)]
    for k in range(d):
        for other, sign in (k + 1, 1), (k - 2, -1):
            terms.append({k: sign * slope, (k - 1) % d: np.diag(x), other % d: np.diag(x)})
    operator = plus_identity(dt * TTOperator.from_terms([n] * d, terms)).round()
    return operator, TensorTrain.rank_one([np.exp(-np.square(x - 0.5) / 2)] * d)


def black_scholes(d: int = 8, n: int = 32, dt: float = 0.25, rho: float = 0.5) -> Pair:
    """An implicit step for a put on the geometric mean of d assets with the correlation `rho`."""
    volatilities, rate, slope = np.linspace(0.2, 0.4, d), 0.05, central(n, 3)
    spread = diffusion(n).toarray() / 3**2
    terms: list[Any] = [
        {k: v**2 / 2 * (spread + slope) - rate * slope} for k, v in enumerate(volatilities)
    ]
    for (i, first), (j, second) in itertools.combinations(enumerate(volatilities), 2):
        terms.append((-rho * first * second, {i: slope, j: slope}))
    operator = plus_identity(dt * TTOperator.from_terms([n] * d, terms), 1 + rate * dt).round()
    # The payoff depends on the sum of the indices, which the bonds count.
    sums = [np.arange(k * (n - 1) + 1) for k in range(d + 1)]
    cores = [
        1.0 * np.equal.outer(np.add.outer(a, range(n)), b) for a, b in itertools.pairwise(sums)
    ]
    logarithms = 3 * (sums[-1] / d + 1) / (n + 1) - 1.5
    cores[-1] = cores[-1] @ np.maximum(1 - np.exp(logarithms), 0)[:, None]
    return operator, TensorTrain(cores).round(tol=3e-4)


def _correction_vector(hamiltonian: TTOperator, probe: Sequence[Any], frequency: complex) -> Pair:
    """(H − E₀ − frequency) X = the product `probe` times the ground state, cut to rank 32."""
    (energy,), (ground,) = eigenpairs(hamiltonian, 1, tol=1e-4)
    rhs = KroneckerProduct(probe) @ ground.round(max_rank=32)
    return plus_identity(hamiltonian, -energy - frequency), complex(1) * rhs


def heisenberg_cv(omega: float = 1.0, eta: float = 0.2) -> Pair:
    """The response of 24 spins to a probe in the middle, at a frequency and a broadening."""
    probe = [np.diag([0.5, -0.5]) if k == 12 else np.eye(2) for k in range(24)]
    return _correction_vector(problems.heisenberg_chain(24), probe, omega + 1j * eta)


def hubbard_cv(repulsion: float = 4.0, omega: float = 2.0, eta: float = 0.4) -> Pair:
    """The same for an electron taken out of a half-filled Hubbard chain of 10 sites."""
    d, lower, sign = 10, np.eye(2, k=1), np.diag([1.0, -1.0])
    spins, parity = [np.kron(lower, np.eye(2)), np.kron(sign, lower)], np.kron(sign, sign)
    terms: list[Any] = []
    for k in range(d - 1):
        terms += [(repulsion / 8, {site: parity}) for site in (k, k + 1)]
        terms += [(-1, {k: c.T @ parity, k + 1: c}) for c in spins]
        terms += [(-1, {k: parity @ c, k + 1: c.T}) for c in spins]
    probe = [*[parity] * (d // 2), spins[0], *[np.eye(4)] * (d - d // 2 - 1)]
    return _correction_vector(TTOperator.from_terms([4] * d, terms), probe, omega + 1j * eta)


def lognormal(m: int = 15, p: int = 12, q: int = 4) -> Pair:
    """Diffusion on an m × m grid with log a a field of p Gaussians, at degrees below q."""
    one, steps = scipy.sparse.eye(m), scipy.sparse.eye(m + 1, m) - scipy.sparse.eye(m + 1, m, k=-1)
    gradient = (m + 1) * scipy.sparse.vstack(
        [scipy.sparse.kron(steps, one), scipy.sparse.kron(one, steps)]
    )
    faces = (np.arange(m + 1) + 0.5) / (m + 1)
    points = np.array([*itertools.product(faces, grid(m)), *itertools.product(grid(m), faces)])
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 * q)
    roots = np.sqrt(weights / weights.sum())
    hermite = np.polynomial.hermite_e.hermevander(nodes, q - 1) * roots[:, None]
    hermite /= np.linalg.norm(hermite, axis=0)
    waves = [(a, total - a) for total in range(1, 12) for a in range(total + 1)]
    # The TT-SVD of the coefficient in the norm of the Gaussians, from the last variable on.
    rest, cores = np.ones((len(points), 1)), []
    for j in range(p, 0, -1):
        mode = 0.547 / j * np.cos(2 * np.pi * points * waves[j]).prod(axis=1)
        unfolding = np.einsum("xy,y,xb->xyb", np.exp(np.outer(mode, nodes)), roots, rest)
        left, values, right = np.linalg.svd(unfolding.reshape(len(points), -1), full_matrices=False)
        rank = np.count_nonzero(values > 1e-3 * values[0])
        rest, samples = left[:, :rank] * values[:rank], right[:rank].reshape(rank, 2 * q, -1)
        cores.append(np.einsum("ayb,y,yi,yj->aijb", samples, 1 / roots, hermite, hermite))
    space = np.stack(
        [(gradient.T @ scipy.sparse.diags(a) @ gradient).toarray() for a in rest.T], -1
    )
    rhs = outer(TensorTrain.ones([m * m]), first_entry([q] * p))
    return TTOperator([space[None], *cores[::-1]]), rhs


def committor() -> Pair:
    """The chance that a Ginzburg-Landau chain of 12 sites reaches one well before the other."""
    d, n, x = 12, 5, np.linspace(-2, 2, 201)
    root = np.sqrt(0.02 * np.exp(-np.square(1 - x**2)))
    transfer = root[:, None] * np.exp(-np.square(x[:, None] - x) / 2) * root
    values, vectors = (part[..., -5:] for part in np.linalg.eigh(transfer))
    links = vectors * np.sqrt(values / values[-1])
    # Polynomials that are orthonormal under the density of one site, and their slopes.
    monomials = np.polynomial.polynomial.polyvander(x, n - 1)
    coefficients = np.linalg.inv(np.linalg.qr(monomials * np.abs(links[:, -1:]), mode="r"))
    basis = monomials @ coefficients
    slopes = monomials[:, :-1] @ np.polynomial.polynomial.polyder(coefficients)
    mass, stiffness = (np.einsum("xa,xi,xj,xb->aijb", links, u, u, links) for u in (basis, slopes))
    core = np.concatenate(
        [np.concatenate(row, axis=3) for row in ([mass, stiffness], [0 * mass, mass])]
    )
    energy = TTOperator([core[4:5], *[core] * (d - 2), core[..., 9:]])
    wells = [np.exp(-np.square(x - centre) / 0.18) for centre in (-1, 1)]
    low, high = (basis.T * well / well.sum() for well in wells)
    penalty = KroneckerProduct([low @ basis] * d) + KroneckerProduct([high @ basis] * d)
    return energy + 100 * penalty, 100 * TensorTrain.rank_one([high.sum(axis=1)] * d)


def pitts(rank: int) -> Pair:
    """`convection` with a random F of this rank, as in the benchmark of the library pitts."""
    operator, rng = convection()[0], np.random.default_rng(0)
    bonds = itertools.pairwise([1, *[rank] * 9, 1])
    return operator, TensorTrain(
        [rng.uniform(-1, 1, (r, 50, s)) / np.sqrt(50 * s / 3) for r, s in bonds]
    )


def phage() -> Pair:
    """The master equation of the lambda phage, with 64 implicit steps to t = 50 at once."""
    sizes = 16, 256, 16, 32, 32
    x = [np.arange(n) for n in sizes]
    made = [(np.eye(n) - np.eye(n, k=-1)) * (count < n - 1) for n, count in zip(sizes, x)]
    decay = 0.0025, 0.0007, 0.0231, 0.01, 0.01
    terms = [{k: decay[k] * (np.eye(n) - np.eye(n, k=1)) * x[k]} for k, n in enumerate(sizes)]
    terms.append({0: made[0], 1: np.diag(0.06 / (0.12 + x[1]))})
    terms.append({0: np.diag(0.6 / (0.6 + x[0])), 1: made[1], 4: np.diag(1.0 + x[4])})
    terms.append({1: np.diag(0.15 * x[1] / (1 + x[1])), 2: made[2]})
    terms += [{2: np.diag(0.3 * x[2] / (1 + x[2])), k: made[k]} for k in (3, 4)]
    operator = all_steps(
        50 / 64 * TTOperator.from_terms(sizes, terms), np.eye(64) - np.eye(64, k=-1)
    )
    return operator, first_entry(operator.mode_sizes)


def elasticity(levels: int = 9, nu: float = 0.3) -> Pair:
    """A clamped square under its own weight: plane strain, bilinear elements, quantized."""
    stencils = (-1, 2, -1), (1 / 6, 2 / 3, 1 / 6), (-0.5, 0, 0.5)
    second, mass, first = (problems.quantized_tridiagonal(levels, *row) for row in stencils)
    lame = 2 * nu / (1 - 2 * nu)
    parts = [
        (np.diag([lame + 2, 1]), second, mass),
        (np.diag([1, lame + 2]), mass, second),
        (-(lame + 1) * (1 - np.eye(2)), first, first),
    ]
    operator = sum(kron(KroneckerProduct([c]), kron(x, y)) for c, x, y in parts)
    return operator.round(), TensorTrain.rank_one([[0, 1], *[[1, 1]] * (2 * levels)])


def pressure() -> Pair:
    """Periodic Poisson on 1024² points with a turbulent source; a mode has a bit of each axis."""
    levels, n = 10, 1024
    waves = np.hypot(*np.ix_(*[np.fft.fftfreq(n, 1 / n)] * 2))
    spectrum = (waves > 0) * np.exp(-np.square(waves / 24)) / np.cbrt(1 + waves)
    noise = np.random.default_rng(0).standard_normal((n, n))
    source = np.fft.ifft2(spectrum * np.fft.fft2(noise)).real.reshape([2] * 2 * levels)
    order = [axis * levels + bit for bit in range(levels) for axis in range(2)]
    rhs = TensorTrain.from_dense(source.transpose(order).reshape([4] * levels), 1e-8, max_rank=64)
    second = problems.quantized_tridiagonal(levels, -(n**2), 2 * n**2, -(n**2), periodic=True)
    laplacian = sum(
        TTOperator(
            [np.kron(*[core, np.eye(2)[None, :, :, None]][::step]) for core in second.to_cores()]
        )
        for step in (1, -1)
    )
    # The mean is pinned.
    return (laplacian + 40 * KroneckerProduct([np.full((4, 4), 0.25)] * levels)).round(), rhs


def control(n: int = 48, steps: int = 64, beta: float = 1e-4) -> Pair:
    """Optimal heating of a cube that is observed in its middle: state and adjoint at all times."""
    x, root = grid(n), np.sqrt(beta)
    seen, in_time = 1.0 * (np.abs(x - 0.5) < 0.25), steps * (np.eye(steps) - np.eye(steps, k=-1))
    terms: list[Any] = [
        {0: unit(2, 0, 0), **dict.fromkeys((2, 3, 4), np.diag(seen))},
        {0: -unit(2, 1, 1)},
    ]
    terms += [(root, {0: unit(2, 1, 0), 1: in_time}), (root, {0: unit(2, 0, 1), 1: in_time.T})]
    terms += [(root, {0: 1 - np.eye(2), k: diffusion(n)}) for k in (2, 3, 4)]
    target = [seen * np.exp(-32 * np.square(x - centre)) for centre in (0.4, 0.5, 0.6)]
    rhs = TensorTrain.rank_one([[1, 0], np.ones(steps), *target])
    return TTOperator.from_terms([2, steps, n, n, n], terms).round(), rhs


def helmholtz(dim: int = 2, n: int = 512, k: float = 150.0, lens: float = 0.3) -> Pair:
    """Waves of number k through a Gaussian lens, with absorbing layers; quantized in the plane."""

    def stretch(x: np.ndarray) -> np.ndarray:
        depth = np.maximum(np.abs(x - 0.5) - 0.35, 0) / 0.15
        return 1 + 20j / (0.15 * k) * depth**2

    x = grid(n)
    steps = (n + 1) * (np.eye(n + 1, n) - np.eye(n + 1, n, k=-1))
    faces = (np.arange(n + 1) + 0.5) / (n + 1)
    axis = (steps.T / stretch(faces)) @ steps / stretch(x)[:, None]
    glass = KroneckerProduct([np.diag(np.exp(-32 * np.square(x - 0.5)))] * dim)
    operator = plus_identity(KroneckerSum([axis] * dim) - lens * k**2 * glass, -(k**2))
    bumps = [np.exp(-np.square(k / 2 * (x - centre))) + 0j for centre in (0.25, 0.45, 0.5)[:dim]]
    if dim > 2:
        return operator, TensorTrain.rank_one(bumps)
    bits = (2,) * (dim * (n.bit_length() - 1))
    return operator.reshape(bits, tol=20 * NOISE), TensorTrain.rank_one(bumps).reshape(
        bits, tol=1e-12
    )


HARD = {
    "fokker_planck": System(fokker_planck, 1e-4),
    "black_scholes": System(black_scholes, 1e-4, options={"kickrank": 10}),
    "hubbard_cv": System(hubbard_cv, 1e-2),
    "heisenberg_cv": System(heisenberg_cv, 1e-3),
    "lognormal": System(lognormal, 1e-2),
    "committor": System(committor, 1e-3),
    "pitts_5": System(
        partial(pitts, 5), 1e-8, options={"kickrank": 5, "local_iters": 1, "local_restart": 80}
    ),
    "pitts_10": System(partial(pitts, 10), 1e-8),
    "phage": System(phage, 1e-4),
    "toolbox_ex2": System(toolbox, 2e-6, "tt-solve_ex2_6-10.mat", {"max_full_size": 2000}),
    "toolbox_ex6": System(toolbox, 3e-4, "tt-solve_ex6.mat"),
    "elasticity": System(elasticity, 1e-5),
    "pressure": System(pressure, 1e-4),
    "control": System(control, 1e-5),
    "helmholtz_pml": System(helmholtz, 1e-4),
    "helmholtz_3d": System(partial(helmholtz, 3, 64, 40.0), 1e-4),
    "lindblad_8": System(partial(lindblad, 8), 1e-6),
}
LARGEST = {"pitts_20": System(partial(pitts, 20), 1e-8)}
# The ends of the ranges that the parameters of a kind are drawn from.
_RANGES: dict[str, dict[str, tuple[Any, Any]]] = {
    "fokker_planck": {"d": (5, 7), "n": (18, 32), "dt": (0.05, 0.15)},
    "black_scholes": {"d": (5, 8), "n": (20, 32), "dt": (0.1, 0.5), "rho": (0.2, 0.6)},
    "hubbard_cv": {"repulsion": (2.0, 6.0), "omega": (1.0, 3.0), "eta": (0.35, 0.6)},
    "heisenberg_cv": {"omega": (0.5, 1.5), "eta": (0.2, 0.4)},
    "lognormal": {"m": (11, 17), "p": (8, 12), "q": (3, 5)},
    "elasticity": {"levels": (8, 10), "nu": (0.2, 0.45)},
    "control": {"n": (32, 64), "steps": (32, 128), "beta": (1e-5, 1e-3)},
    "helmholtz_pml": {"k": (80.0, 180.0), "lens": (0.1, 0.5)},
}


def draws(seeds: Sequence[int]) -> dict[str, System]:
    """For eight of the kinds and each seed, a system with random parameters."""
    systems = {}
    for (name, ranges), seed in itertools.product(_RANGES.items(), seeds):
        rng, parameters = np.random.default_rng(seed), {}
        for key, (low, high) in ranges.items():
            is_count = isinstance(low, int)
            parameters[key] = (
                int(rng.integers(low, high + 1)) if is_count else rng.uniform(low, high)
            )
        systems[f"{name}-{seed}"] = HARD[name]._replace(
            build=partial(HARD[name].build, **parameters)
        )
    return systems
