"""`evolve` and `eigenpairs` of both boxes, against closed forms."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from sklearn.exceptions import ConvergenceWarning

from tensorfit import TensorTrain, solve
from tensorfit.problems import Axis, Box, QuantizedBox

pytestmark = pytest.mark.filterwarnings("error")
MIXED = "dirichlet", "neumann"


def box_of(kind, dim=1, ends="dirichlet"):
    """A box, and the relative error of its mesh on smooth solutions."""
    if kind == "quantized":
        pair = ends if isinstance(ends, tuple) else (ends, ends)
        return QuantizedBox({1: 24, 2: 6}[dim], dim, [pair] * dim), {1: 2e-5, 2: 2e-3}[dim]
    return Box([Axis.uniform(0, 1, 120, ends, kind)] * dim), 1e-3


KINDS = pytest.mark.parametrize("kind", ["differences", "elements", "quantized"])


def assert_near(box, x, function, accuracy, dim):
    points = np.vstack([np.random.default_rng(0).random((20, dim)), np.zeros(dim)])
    exact = function(points)
    np.testing.assert_allclose(box.evaluate(x, points), exact, atol=accuracy * np.abs(exact).max())


@KINDS
@pytest.mark.parametrize("dim", [1, 2])
def test_data_that_depend_on_time(kind, dim):
    # u = cos(3 t) g + exp(−d π² t) Π sin(π x), where Δg = g.
    box, accuracy = box_of(kind, dim)

    def g(p):
        return np.exp(p[:, 0])

    def exact(t):
        return lambda p: (
            np.cos(3 * t) * g(p) + np.exp(-dim * np.pi**2 * t) * np.sin(np.pi * p).prod(1)
        )

    source = [(lambda t: -3 * np.sin(3 * t), g), (lambda t: -np.cos(3 * t), g)]
    times = [0, 0.03, 1]
    states = box.evolve(
        exact(0), times, source=source, dirichlet=(lambda t: np.cos(3 * t), g), tol=accuracy / 20
    )
    for t, state in zip(times, states, strict=True):
        assert_near(box, state, exact(t), accuracy, dim)


@pytest.mark.parametrize(
    ("kind", "delay"),
    [("differences", 0.004), ("elements", 0.004), ("elements", 0), ("quantized", 0)],
)
def test_a_wall_that_is_heated_at_once(kind, delay):
    box, accuracy = box_of(kind)
    hot = (lambda t: float(t > delay), 1) if delay else 1
    (u,) = box.evolve(0, [0.01 + delay], dirichlet={(0, "left"): hot})
    assert_near(box, u, lambda p: scipy.special.erfc(p[:, 0] / 0.2), accuracy, 1)
    assert box.integrate(u) == pytest.approx(0.2 / np.sqrt(np.pi), rel=accuracy)


def test_a_run_on_a_fine_grid_goes_on_after_a_jump():
    box, accuracy = box_of("quantized")
    (u,) = box.evolve(0, [0.004], dirichlet={(0, "left"): 1})
    (u,) = box.evolve(box.nodal_values(u, 0.5), [0.006], dirichlet={(0, "left"): 3})

    def exact(p):
        return scipy.special.erfc(p / 2 / np.sqrt([0.01, 0.006])) @ [1, 2]

    assert_near(box, u, exact, accuracy, 1)


@KINDS
def test_a_start_that_misses_the_boundary_values(kind):
    dim = 2
    box, accuracy = box_of(kind, dim)
    if kind == "quantized":
        # Its error would be 10 to 150 times tol, by the luck of the samples.
        with pytest.raises(ConvergenceWarning, match="rough"):
            box.evolve(1, [0.02], tol=1e-4)
        dim, accuracy = 1, 5e-4
        box = QuantizedBox(10, dim)
    (u,) = box.evolve(1, [0.02], tol=1e-4)
    waves = np.pi * np.arange(1, 40, 2)

    def exact(p):
        return (np.sin(p[:, :, None] * waves) @ (4 / waves * np.exp(-0.02 * waves**2))).prod(1)

    assert_near(box, u, exact, 2 * accuracy, dim)


@KINDS
@pytest.mark.parametrize("condition", ["neumann", "robin"])
def test_fluxes_drift_and_a_complex_reaction(kind, condition):
    # u = x exp(i t), so that u_t − 2 u″ + 3 u′ − i u = 3 exp(i t).
    box, accuracy = box_of(kind, ends=MIXED)

    def phase(t):
        return np.exp(1j * t)

    data = (phase, 2) if condition == "neumann" else (5, (phase, 7))
    terms = {"diffusion": 2, "drift": 3, "reaction": -1j, "source": (phase, 3), condition: data}
    (u,) = box.evolve(lambda p: p[:, 0], [2], **terms)
    assert_near(box, u, lambda p: p[:, 0] * phase(2), accuracy, 1)


@pytest.mark.parametrize("method", ["differences", "elements"])
def test_the_limit_is_the_steady_solution_with_its_corners(method):
    box = Box([Axis.uniform(0, 1, n, method=method) for n in (6, 9)])
    terms = {"reaction": 2, "source": 1}
    steady = solve(*box.system(**terms, dirichlet={(0, "left"): 1, (1, "left"): 5}), tol=1e-10)
    data = {(0, "left"): (np.tanh, 1), (1, "left"): [2, 1, (lambda t: 1 - np.exp(-t), 2)]}
    start = TensorTrain.ones([len(nodes) for nodes in box.nodes])
    first, late = box.evolve(start, [0, 40], **terms, dirichlet=data)
    assert (late - steady).norm() < 1e-5 * steady.norm()
    np.testing.assert_allclose(first.to_dense()[1:-1, 1:-1], 1)


@KINDS
@pytest.mark.parametrize(("ends", "levels"), [("dirichlet", [2, 5, 5]), ("neumann", [0, 1, 1])])
def test_the_tones_of_a_square(kind, ends, levels):
    box, accuracy = box_of(kind, 2, ends)
    values, vectors = box.eigenpairs(3)
    np.testing.assert_allclose(values / np.pi**2, levels, rtol=accuracy, atol=1e-9)
    gram = np.array([[x.inner(box.mass() @ y) for x in vectors] for y in vectors])
    gram /= 2**12 if kind == "quantized" else 1
    np.testing.assert_allclose(gram, np.eye(3), atol=1e-6)
    assert abs(box.evaluate(vectors[0], [[0.5, 0.5]])[0]) == pytest.approx(
        1 + bool(levels[0]), 1e-3
    )


@KINDS
def test_negative_levels_from_a_well_and_from_a_wall(kind):
    box, accuracy = box_of(kind, ends=MIXED)
    root = scipy.optimize.brentq(lambda s: s / np.tanh(s) - 4, 1, 9)
    values, _ = box.eigenpairs(robin=(-4, 0))
    assert values[0] == pytest.approx(-(root**2), rel=accuracy)
    values, _ = box.eigenpairs(reaction=-500, diffusion=4)
    assert values[0] + 500 == pytest.approx(np.pi**2, rel=accuracy)


def test_the_oscillator_on_a_very_fine_grid():
    values, _ = QuantizedBox(40, bounds=(0, 10)).eigenpairs(3, reaction=lambda p: p[:, 0] ** 2)
    np.testing.assert_allclose(values, [3, 7, 11], atol=1e-7, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_both_parities_of_the_second_tone_are_found(seed):
    values, _ = QuantizedBox(20, 2).eigenpairs(3, random_state=seed)
    np.testing.assert_allclose(values / np.pi**2, [2, 5, 5], rtol=1e-9)


def test_a_single_term_of_diffusion_may_change_sign():
    box = Box([Axis.uniform(0, 1, n) for n in (4, 5)])
    signed = box.diffusion(lambda p: p.sum(axis=1) - 1)
    shifted = box.diffusion(lambda p: p.sum(axis=1) + 1) + 2 * box.diffusion(-1)
    np.testing.assert_allclose(signed.to_dense(), shifted.to_dense(), atol=1e-7)


@pytest.mark.parametrize("box", [Box([Axis.uniform(0, 1, 3, MIXED)]), QuantizedBox(2, 1, MIXED)])
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda box: box.evolve(0, [1], source=lambda p, t: t), r"source .* pair \(f, g\)"),
        (lambda box: box.evolve(0, [1], robin=3), "robin must be a pair"),
        (lambda box: box.evolve(0, [1], dirichlet=(lambda t: np.nan, 1)), "coefficient at t"),
        (lambda box: box.evolve(np.ones(7), [1]), "initial has"),
        (lambda box: box.evolve(0, [2, 1]), "times must ascend"),
        (lambda box: box.evolve(0, [1], tol=-1), "tol"),
        (lambda box: box.eigenpairs(drift=1), "drift must be zero"),
        (lambda box: box.eigenpairs(dirichlet=1), "has no data"),
        (lambda box: box.eigenpairs(robin=(1, 1)), r"\(alpha, 0\)"),
        (lambda box: box.eigenpairs(reaction=1j), "reaction"),
        (lambda box: box.eigenpairs(5), "k=5 is above"),
    ],
)
def test_refusals(box, call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(box)
