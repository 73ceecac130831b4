"""Small systems of the kinds that the field solves. Each function gives A and F."""

import numpy as np
import scipy.sparse

from tensorfit import (
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    identity,
    kron,
    problems,
)

from .. import dense


def with_ones(operator):
    return operator, TensorTrain.ones(operator.mode_sizes)


def first_entry(shape):
    return TensorTrain.rank_one([np.eye(1, n)[0] for n in shape])


def diffusion(n, coefficient=np.ones_like):
    """−(a u')' on n inner nodes of (0, 1)."""
    difference = scipy.sparse.diags([1.0, -1.0], [0, -1], (n + 1, n)) * (n + 1)
    faces = (np.arange(n + 1) + 0.5) / (n + 1)
    return difference.T @ scipy.sparse.diags(coefficient(faces)) @ difference


def at_nodes(n, function):
    return scipy.sparse.diags(function(np.arange(1, n + 1) / (n + 1)))


def radial(n, d=3):
    """−div((1 + |x|²) ∇u) = 1."""
    plain, squares = diffusion(n), at_nodes(n, np.square)
    terms = [{k: diffusion(n, lambda x: 1 + x**2)} for k in range(d)]
    terms += [{k: plain, j: squares} for k in range(d) for j in range(d) if j != k]
    return with_ones(TTOperator.from_terms([n] * d, terms))


def inclusion(n=24):
    """A conductivity of 1e4 in the central cube."""

    def inside(x):
        return 1.0 * (np.abs(x - 0.5) < 0.25)

    extra = KroneckerSum([diffusion(n, inside)] * 3, [at_nodes(n, inside)] * 3)
    return with_ones(KroneckerSum([diffusion(n)] * 3) + 1e4 * extra)


def stein(n=300):
    """X − M X M = F, whose residual keeps a low rank."""
    step = dense.tridiagonal(n, 0.3, 0.3999, 0.3)
    return with_ones(identity((n, n)) - KroneckerProduct([step, step]))


def ridge(n=40, d=3):
    """A Gaussian kernel on a grid, plus a small multiple of the identity."""
    x = np.linspace(0, 1, n)
    kernel = KroneckerProduct([np.exp(-((x[:, None] - x) ** 2) / 0.08)] * d)
    return kernel + 0.01 * identity([n] * d), TensorTrain.rank_one([np.abs(x - 0.4)] * d)


def control(n=24, d=3):
    """The saddle point system of an optimal control problem; mode 0 holds state and adjoint."""
    swap = np.array([[0, 1.0], [1, 0]])
    terms = [{0: np.diag([1, -1e4])}, *({0: swap, k + 1: diffusion(n)} for k in range(d))]
    rhs = TensorTrain.rank_one([[1, 0], *[np.arange(n) < n / 2] * d])
    return TTOperator.from_terms([2, *[n] * d], terms), rhs


def cascade(d=14, n=16, steps=32):
    """All implicit steps of a master equation at once; time is the last mode."""
    derivative = KroneckerProduct([np.eye(steps) - np.eye(steps, k=-1)])
    space = 10 / steps * problems.signalling_cascade(d, n)
    operator = kron(space, identity([steps])) + kron(identity([n] * d), derivative)
    return operator, first_entry(operator.mode_sizes)


def quantized_cascade(d=8, levels=5, steps=64):
    """The same with all modes split into bits."""
    operator = cascade(d, 2**levels, steps)[0]
    bits = (2,) * round(np.log2(operator.mode_sizes).sum())
    return operator.reshape(bits, tol=1e-13), first_entry(bits)


def mirror_image(d=200, n=6):
    """Each entry is coupled to its mirror image, which differs from it in every mode."""
    ramp = KroneckerSum([np.diag(np.arange(n) / n / d)] * d)
    operator = identity([n] * d) + 0.5 * KroneckerProduct([np.eye(n)[::-1]] * d) + ramp
    return operator, first_entry(operator.mode_sizes)


def poisson(levels=7, dim=2):
    return with_ones(problems.quantized_laplace(levels, dim))


def helmholtz(levels=8):
    operator, rhs = poisson(levels)
    return operator - 300 * identity(rhs.shape), rhs


def toggle(levels=6):
    n = 2**levels
    operator = (identity((n, n)) + 10 * problems.toggle_switch(n)).reshape((2,) * (2 * levels))
    return operator, first_entry(operator.mode_sizes)


def resolvent(d=24):
    """A definite spin chain: small modes, and low ranks."""
    operator = problems.heisenberg_chain(d) + 0.8 * d * identity([2] * d)
    return operator, TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(d)])


def cyclic(d=12):
    """Near a cyclic shift in every mode, so that the Galerkin projections are nearly zero."""
    rng = np.random.default_rng(0)
    noise = KroneckerSum([rng.standard_normal((3, 3)) * 0.1 / d for _ in range(d)])
    operator = KroneckerProduct([np.roll(np.eye(3), 1, 0)] * d) + noise
    return operator, first_entry(operator.mode_sizes)


def near_ground_state(d=14):
    """A spin chain shifted close to its lowest level. Its symmetry hides the aimed samples."""
    operator = problems.heisenberg_chain(d, 0.7) + 0.41 * d * identity([2] * d)
    return operator, TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(d)])


def drift_ring(d=5, n=10):
    """Not symmetric, and healthy: the sweeps gain about a factor of two each."""
    x, slope = np.diag(np.linspace(-2.5, 2.5, n)), dense.tridiagonal(n, -1, 0, 1)
    terms = [{k: dense.tridiagonal(n, -2, 4.2, -2) + 0.6 * x @ slope} for k in range(d)]
    terms += [{k: -0.3 * slope, (k + 1) % d: x} for k in range(d)]
    return TTOperator.from_terms([n] * d, terms), TensorTrain.rank_one([np.hanning(n)] * d)


def lindblad(d=4):
    operator = problems.lindblad_chain(d) + KroneckerProduct([np.diag([1.0, 0, 0, 0])] * d)
    return operator, first_entry(operator.mode_sizes)
