"""The terms of a PDE against dense Kronecker products, and the ranks they reach."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse

from tensorfit import KroneckerProduct, TensorTrain, TuckerTensor
from tensorfit.problems import Axis, Box

AXES = [
    Axis([0, 0.2, 0.5, 0.6, 1], "dirichlet", "elements"),
    Axis([1, 1.5, 3], "neumann", "elements"),
    Axis([0, 0.3, 0.5, 1.1, 2], "periodic"),
    Axis([-1, 0, 0.4], ("dirichlet", "neumann")),
]
BOX = Box(AXES)


def placed(matrices, axes=AXES):
    factors = [matrices.get(mode, axis.mass()).toarray() for mode, axis in enumerate(axes)]
    return reduce(np.kron, factors)


def banded(d, width, seed=0):
    matrix = np.triu(np.tril(np.random.default_rng(seed).uniform(0.1, 1, (d, d)), width))
    return matrix + matrix.T + 4 * width * np.eye(d)


def assert_equal(operator, expected):
    np.testing.assert_allclose(operator.to_dense(), expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("axes", [AXES, AXES[::-1], AXES[:2], AXES[:1], [Axis([0, 1, 3]), *AXES]])
@pytest.mark.parametrize("width", [0, 1, 2, 4])
def test_diffusion_is_its_weak_form(axes, width):
    matrix = banded(len(axes), width)
    expected = sum(
        matrix[i, j] * placed({i: axes[i].derivative().T, j: axes[j].derivative()}, axes)
        if i != j
        else matrix[i, i] * placed({i: axes[i].stiffness()}, axes)
        for i, j in np.ndindex(matrix.shape)
    )
    operator = Box(axes).diffusion(matrix)
    assert_equal(operator, expected)
    assert_equal(operator.T, expected)
    assert np.linalg.eigvalsh(operator.to_dense())[0] > 0


@pytest.mark.parametrize("method", ["differences", "elements"])
@pytest.mark.parametrize(("ends", "times"), [("dirichlet", 1), ("periodic", 1), ("neumann", 2)])
@pytest.mark.parametrize(
    "matrix",
    [
        *(banded(9, width) for width in (0, 1, 3, 8)),
        np.eye(9) + 0.3,
        np.eye(9) + np.outer(np.sqrt(np.arange(1, 10)), np.sqrt(np.arange(1, 10))),
        0.7 ** np.abs(np.subtract.outer(np.arange(9), np.arange(9))),
    ],
    ids=["diagonal", "tridiagonal", "band", "full", "constant", "outer", "decaying"],
)
def test_diffusion_has_the_lowest_rank(method, ends, times, matrix):
    box = Box([Axis(np.linspace(0, 1, 7) ** 2, ends, method)] * 9)
    expected = [2 + times * np.linalg.matrix_rank(matrix[:k, k:], 1e-12) for k in range(1, 9)]
    assert box.diffusion(matrix).ranks == (1, *expected, 1)


def test_drift_and_constant_reaction_add_no_rank():
    box = Box([Axis(np.linspace(0, 1, 20) ** 2, method="elements")] * 30)
    operator = box.diffusion(banded(30, 1)) + box.drift(np.arange(30)) + box.reaction(3)
    assert operator.ranks == (1, *[3] * 29, 1)


@pytest.mark.parametrize(("term", "block"), [("diffusion", "stiffness"), ("drift", "derivative")])
@pytest.mark.parametrize("given", [1.5, [2, np.exp, 0, np.cos], np.arange(4)])
def test_one_coefficient_per_mode(term, block, given):
    listed = [given] * 4 if np.isscalar(given) else given
    expected = sum(placed({k: getattr(AXES[k], block)(c)}) for k, c in enumerate(listed))
    assert_equal(getattr(BOX, term)(given), expected)


def test_forms_of_the_diffusion_matrix():
    matrix = banded(4, 1)
    expected = BOX.diffusion(matrix).to_dense()
    for form in matrix.tolist(), scipy.sparse.dia_array(matrix), matrix + 1e-16 * np.eye(4, k=1):
        assert_equal(BOX.diffusion(form), expected)


@pytest.mark.parametrize("convert", [float, TensorTrain.from_dense, TuckerTensor.from_dense, list])
def test_constant_fields_in_every_form(convert):
    field = 2.5 if convert is float else convert(np.full(BOX.mode_sizes, 2.5))
    assert_equal(BOX.reaction(field), 2.5 * placed({}))
    if convert is float:
        assert_equal(BOX.source(field), 2.5 * reduce(np.multiply.outer, BOX.weights))
    else:
        assert_equal(BOX.source(field), 2.5 * placed({}).sum(axis=1).reshape(BOX.mode_sizes))
    assert_equal(BOX.mass(), placed({}))


def test_multilinear_fields_are_integrated_exactly():
    axis = Axis([0, 0.3, 1, 1.2], "neumann", "elements")
    box, x = Box([axis] * 2), axis.points
    plain, linear = axis.mass().toarray(), axis.mass(lambda x: x).toarray()
    field = np.outer(x, x) + 2 * x
    assert_equal(box.reaction(field), np.kron(linear, linear) + 2 * np.kron(plain, linear))
    assert_equal(box.source(field), plain @ field @ plain)


def test_linear_source_is_exact_beside_dirichlet_ends():
    free, fixed = (Axis([1, 1.3, 2, 2.2, 3], ends, "elements") for ends in ("neumann", "dirichlet"))
    assert_equal(Box([fixed]).source(lambda p: p[:, 0]), (free.mass() @ free.points)[1:-1])


def test_many_products_are_compressed_to_identity_and_banded_blocks():
    def chain(d, n):
        second, first = Axis.uniform(0, 1, n).stiffness(), Axis.uniform(0, 1, n).derivative()
        terms = [{k: (k + 1) * second} for k in range(d)]
        terms += [{j: first, k: 0.5 * first} for k in range(d) for j in range(k)]
        return terms, sum(KroneckerProduct([t.get(k) for k in range(d)], [n] * d) for t in terms)

    terms, small = chain(4, 3)
    assert_equal(small, sum(placed(term, [Axis(range(5))] * 4) for term in terms))
    terms, large = chain(12, 50)
    assert len(terms) == 78
    assert large.ranks == (1, *[3] * 11, 1)
    for core in large.to_cores():
        blocks = [block for block in core.transpose(0, 3, 1, 2).reshape(-1, 50, 50) if block.any()]
        assert len(blocks) <= 6
        assert not any(np.triu(np.abs(block) + np.abs(block.T), 2).any() for block in blocks)
        identities = sum(np.array_equal(block, block[0, 0] * np.eye(50)) for block in blocks)
        assert identities == len(blocks) // 2


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: Box(AXES[0]), TypeError, "axes must be a sequence"),
        (lambda: Box([AXES[0], [0, 1, 2]]), TypeError, r"axes\[1\] must be an Axis"),
        (lambda: BOX.diffusion(np.eye(3)), ValueError, r"shape \(4, 4\)"),
        (lambda: BOX.diffusion(np.eye(4) + np.eye(4, k=2)), ValueError, "modes 0 and 2"),
        (lambda: BOX.diffusion(1j * np.eye(4)), TypeError, "coefficient has complex"),
        (lambda: BOX.diffusion(np.exp), ValueError, "one value per point"),
        (lambda: BOX.drift([1, 2]), ValueError, "velocity has 2 item"),
        (lambda: BOX.drift([1, 2, np.nan, 4]), ValueError, r"velocity\[2\] \(mode 2\)"),
        (lambda: BOX.reaction(np.inf), ValueError, "rate must be finite"),
        (lambda: BOX.source(np.ones((3, 3, 5, 2))), ValueError, "f has size 5 in mode 2"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
