"""Random equations that amplify errors, and their true solutions.

Each kind takes a generator, and gives the arguments of `evolve` and X(t) as a vector.
"""

import math
from functools import reduce

import numpy as np
import scipy.integrate
import scipy.linalg

from tensorfit import KroneckerProduct, KroneckerSum, TensorTrain, TTOperator, evolve

from .. import dense, strategies
from ..evolution.support import error, exact, second_difference, vector


def _shape(rng, most=200):
    while True:
        shape = rng.integers(2, 9, size=rng.integers(1, 5)).tolist()
        if math.prod(shape) <= most:
            return shape


def _product_flow(matrices, x0):
    return lambda t: dense.kron([scipy.linalg.expm(-t * m) for m in matrices]) @ vector(x0)


def _axes(rng, shape):
    is_diagonal = rng.integers(2)
    return [np.eye(n) if is_diagonal else np.linalg.qr(rng.normal(size=(n, n)))[0] for n in shape]


def changing_sign(rng):
    """Parts of X decay, and then come back."""
    shape, frequency = _shape(rng), rng.uniform(2, 9)
    depth = rng.uniform(2, 16) / len(shape)
    matrices = [u * rng.uniform(0, depth, len(u)) @ u.T for u in _axes(rng, shape)]
    x0 = TensorTrain.random(shape, int(rng.integers(1, 4)), rng)
    operator = [(lambda t: frequency * np.cos(frequency * t), KroneckerSum(matrices))]
    flow = _product_flow(matrices, x0)
    return {"operator": operator, "x0": x0}, lambda t: flow(np.sin(frequency * t))


def faint_seed(rng):
    """A faint part of the start, of a source, or of A leads into a direction that grows."""
    shape, way = _shape(rng), rng.integers(3)
    axes, share = _axes(rng, shape), 10 ** rng.uniform(-10, -4)
    rate = rng.uniform(4, 16) / len(shape)
    matrices = [u * np.append(-rate, rng.uniform(0, 2, len(u) - 1)) @ u.T for u in axes]
    bulk = TensorTrain.rank_one([u[:, 1:] @ rng.normal(size=len(u) - 1) for u in axes])
    bulk, seed = bulk / bulk.norm(), TensorTrain.rank_one([u[:, 0] for u in axes])
    operator, x0, rhs = KroneckerSum(matrices), bulk, None
    if way == 0:
        x0 = bulk + share * seed
    elif way == 1:
        rhs = bulk + share * seed
    else:
        operator += share * KroneckerProduct([np.outer(u[:, 0], u[:, 1]) for u in axes])
    source = None if rhs is None else vector(rhs)
    arguments = {"operator": operator, "x0": x0, "rhs": rhs}
    return arguments, lambda t: exact(operator.to_dense(), vector(x0), t, source)


def non_normal(rng):
    """Kronecker sums of a diagonal minus several times the upper shift."""
    shape = _shape(rng, 600)
    span, weight = rng.uniform(1, 5), rng.uniform(1, 6)
    matrices = [span * (np.diag(rng.uniform(0, 3, n)) - weight * np.eye(n, k=1)) for n in shape]
    x0 = TensorTrain.random(shape, int(rng.integers(1, 4)), rng)
    if rng.integers(2):
        # Little stands where most would be amplified.
        x0 = KroneckerProduct([np.diag(rng.uniform(0.1, 0.6) ** np.arange(n)) for n in shape]) @ x0
    return {"operator": KroneckerSum(matrices), "x0": x0}, _product_flow(matrices, x0)


def fast_start(rng):
    """Heat from a start that holds little of the slowest eigenvector, in up to ten modes."""
    d, n = int(rng.integers(2, 11)), int(rng.integers(4, 30))
    values, axes = np.linalg.eigh(second_difference(n))
    values *= rng.uniform(4, 16) / d / (values[2] - values[0])
    share = 10 ** rng.uniform(-9, -3)

    def truth(t):
        fast, slow = (
            TensorTrain.rank_one([np.exp(-t * values[j]) * axes[:, j]] * d) for j in (2, 0)
        )
        return fast + share * slow

    return {"operator": KroneckerSum([axes * values @ axes.T] * d), "x0": truth(0)}, truth


def particles(rng):
    """Imaginary time, in which the fuller sectors would grow faster."""
    d, span = int(rng.integers(4, 7)), rng.uniform(3, 30)
    down = np.eye(2, k=1)
    terms = [(-span * rng.uniform(0, 1), {i: down.T @ down}) for i in range(d)]
    for i in range(d - 1):
        hop = -span * rng.uniform(0.5, 1)
        terms += [(hop, {i: down, i + 1: down.T}), (hop, {i: down.T, i + 1: down})]
    operator, sites = TTOperator.from_terms([2] * d, terms), rng.random(d) < 0.3
    x0 = TensorTrain.rank_one([np.eye(2)[int(site)] for site in sites])
    inside = reduce(np.add.outer, [np.arange(2)] * d).ravel() == sites.sum()
    block = operator.to_dense()[np.ix_(inside, inside)]
    basis = np.eye(2**d)[:, inside]
    return {"operator": operator, "x0": x0}, lambda t: basis @ exact(block, vector(x0)[inside], t)


def driven(rng):
    """Coupled modes with a mass, a source, and terms that depend on time; real or complex."""
    shape, dtype = _shape(rng, 64), rng.choice([float, float, complex])

    def matrix(n):
        return strategies.normal(rng, (n, n), dtype) / np.sqrt(n)

    steady = rng.uniform(1, 6) * KroneckerSum(list(map(matrix, shape)))
    coupling = rng.uniform(0, 8) * KroneckerProduct(list(map(matrix, shape)))
    mass = KroneckerProduct([strategies.definite_matrix(rng, n, 1.5, dtype) for n in shape])
    x0, load = (TensorTrain.random(shape, int(rng.integers(1, 3)), rng) for _ in range(2))
    load, frequency = rng.integers(2) * load, rng.uniform(0, 12)
    inverse = np.linalg.inv(mass.to_dense())
    a, b, g = inverse @ steady.to_dense(), inverse @ coupling.to_dense(), inverse @ vector(load)

    def drive(t):
        return np.cos(frequency * t)

    def truth(t):
        return scipy.integrate.solve_ivp(
            lambda t, x: g - a @ x - drive(t) * (b @ x),
            (0, t),
            vector(x0) + 0j,
            "DOP853",
            rtol=1e-13,
            atol=1e-16,
        ).y[:, -1]

    return {"operator": [steady, (drive, coupling)], "x0": x0, "rhs": load, "mass": mass}, truth


def many_modes(rng):
    """Up to six modes that are far from normal, or whose rates change sign."""
    shape, frequency = (
        rng.integers(2, 9, size=rng.integers(4, 9)),
        rng.integers(2) * rng.uniform(2, 9),
    )
    depth = rng.uniform(2, 12) / len(shape)
    matrices = [depth * np.diag(rng.uniform(0, 1.5, n)) for n in shape]
    if not frequency:
        matrices = [
            2 * matrix - rng.uniform(0, 4) * depth * np.eye(len(matrix), k=1) for matrix in matrices
        ]
    x0 = sum(
        0.03**j * TensorTrain.rank_one([rng.normal(size=n) / n**0.5 for n in shape])
        for j in range(3)
    )

    def truth(t):
        clock = np.sin(frequency * t) if frequency else t
        return KroneckerProduct([scipy.linalg.expm(-clock * m) for m in matrices]) @ x0

    operator = KroneckerSum(matrices)
    if frequency:
        operator = [(lambda t: frequency * np.cos(frequency * t), operator)]
    return {"operator": operator, "x0": x0}, truth


def markov(rng):
    """Chains with rates of very different size, from a point or from an even spread."""
    shape = _shape(rng, 300)

    def chain(n):
        rates = 10 ** rng.uniform(-4, 1.5, (n, n)) * (rng.random((n, n)) < 0.5)
        return np.diag(rates.sum(axis=0)) - rates

    terms = [{k: chain(n)} for k, n in enumerate(shape)]
    for k in range(1, len(shape)):
        terms.append({k - 1: np.diag(rng.uniform(0, 3, shape[k - 1])), k: chain(shape[k])})
    operator = rng.uniform(0.1, 10) * TTOperator.from_terms(shape, terms)
    x0 = TensorTrain.rank_one([np.eye(n)[0] if rng.integers(2) else np.ones(n) for n in shape])
    return {"operator": operator, "x0": x0}, lambda t: exact(operator.to_dense(), vector(x0), t)


def rare_trap(rng):
    """A point spreads over many states, and a faint rate leads from them all into one."""
    d, n, span = int(rng.integers(2, 5)), int(rng.integers(3, 6)), 10 ** rng.uniform(0, 2)
    rates = np.pad(span * rng.uniform(0, 1, (n, n)), (0, 1))
    inside, rate = np.append(np.ones(n), 0), 10 ** rng.uniform(-8, -3)
    fall = KroneckerProduct([np.outer(1 - inside, inside)] * d)
    operator = KroneckerSum([np.diag(rates.sum(axis=0)) - rates] * d)
    operator += rate * (KroneckerProduct([np.diag(inside)] * d) - fall)
    x0 = TensorTrain.rank_one([np.eye(n + 1)[0]] * d)
    trap = TensorTrain.rank_one([1 - inside] * d)

    def truth(t):
        spread = scipy.linalg.expm(t * (rates - np.diag(rates.sum(axis=0))))[:, 0]
        return np.exp(-rate * t) * TensorTrain.rank_one([spread] * d) - np.expm1(-rate * t) * trap

    return {"operator": operator, "x0": x0}, truth


def waves(rng):
    """u″ + γ u′ + K u = 0 as a system. K couples the modes, and may let a faint part of u grow."""
    shape = rng.integers(3, 9, size=rng.integers(1, 4)).tolist()
    speed, way = 10 ** rng.uniform(0.3, 1.3), rng.integers(3)
    matrices = [speed**2 * second_difference(n) / (n + 1) ** 2 for n in shape]
    stiffness, unit = KroneckerSum(matrices), KroneckerProduct([np.eye(n) for n in shape])
    u = TensorTrain.random(shape, int(rng.integers(1, 3)), rng)
    if way == 0:
        stiffness += speed**2 * KroneckerProduct([np.diag(rng.uniform(0, 1.5, n)) for n in shape])
    elif way == 1:
        vectors = [np.linalg.eigh(matrix)[1] for matrix in matrices]
        lowest = KroneckerProduct([np.outer(v[:, 0], v[:, 0]) for v in vectors])
        stiffness -= (rng.uniform(3, 12) ** 2 + speed**2) * lowest
        slow, fast = (TensorTrain.rank_one([v[:, j] for v in vectors]) for j in (0, 2))
        u = fast + 10 ** rng.uniform(-9, -3) * slow
    blocks = [(0, 1, -unit), (1, 0, stiffness), (1, 1, rng.integers(2) * rng.uniform(0, 1) * unit)]
    fields = np.eye(2)[:, None, :, None, None, None] * np.eye(2)[None, :, None, :, None, None]
    operator = sum(
        TTOperator([fields[i, j].transpose(2, 0, 1, 3), *block.to_cores()])
        for i, j, block in blocks
    )
    x0 = TensorTrain([np.eye(2)[0].reshape(1, 2, 1), *u.cores])
    return {"operator": operator, "x0": x0}, lambda t: exact(operator.to_dense(), vector(x0), t)


def quench(rng):
    """Spins from a product state, coupled at any distance. Some gain or lose weight."""
    d, span = int(rng.integers(5, 9)), rng.uniform(0.3, 2)
    up, z = np.eye(2, k=1), np.diag([1.0, -1])
    terms = [(rng.normal() + 1j * rng.integers(2) * rng.normal() / 3, {0: z})]
    for _ in range(d):
        i, j = rng.choice(d, 2, replace=False).tolist()
        hop = rng.normal()
        terms += [(hop, {i: up, j: up.T}), (hop, {i: up.T, j: up}), (rng.normal(), {i: z, j: z})]
    operator = 1j * span * TTOperator.from_terms([2] * d, terms)
    spins = np.eye(2)[rng.integers(2, size=d)] if rng.integers(2) else rng.normal(size=(d, 2))
    x0 = TensorTrain.rank_one(list(spins))
    return {"operator": operator, "x0": x0}, lambda t: exact(operator.to_dense(), vector(x0), t)


KINDS = [
    changing_sign,
    faint_seed,
    non_normal,
    fast_start,
    particles,
    driven,
    many_modes,
    markov,
    rare_trap,
    waves,
    quench,
]


def excess(kind, seed, method="auto", draw=0):
    """The largest error at the outputs, over `tol`. Each `draw` has another `random_state`."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    arguments, truth = kind(rng)
    times = [*np.sort(rng.uniform(size=rng.integers(3))), 1.0]
    tol = rng.choice([1e-3, 1e-4, 1e-5, 1e-6])
    states = evolve(times=times, tol=tol, method=method, random_state=seed + draw, **arguments)
    return max(error(state, truth(t)) for t, state in zip(times, states)) / tol
