import math

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import (
    ALSSolver,
    DiagonalOperator,
    KroneckerProduct,
    KroneckerSum,
    RiemannianRichardson,
    StopReason,
    TensorTrain,
    TTNewtonSolver,
    TTOperator,
    TuckerNewtonSolver,
    TuckerTensor,
    identity,
    load,
    problems,
    save,
)

from .. import dense
from ..strategies import normal
from .files import read

SIZES = (6, 7, 8)
STIFFNESS = [dense.tridiagonal(n, -1, 2, -1) for n in SIZES]
MASS = [dense.tridiagonal(n, 1, 4, 1) / 6 for n in SIZES]
ESTIMATORS = [ALSSolver, RiemannianRichardson, TTNewtonSolver, TuckerNewtonSolver]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


@pytest.fixture
def reloaded(path):
    def through_file(obj):
        save(path, obj)
        copy = load(path)
        assert type(copy) is type(obj)
        return copy

    return through_file


def parts(x):
    return x.cores if isinstance(x, TensorTrain) else [x.core, *x.factors]


@pytest.mark.parametrize("cls", [TensorTrain, TuckerTensor])
@pytest.mark.parametrize("shape", [(5,), (4, 1), (3, 4, 5, 2)])
@pytest.mark.parametrize(("dtype", "version"), [(float, 1), (complex, 2)])
def test_tensors_keep_every_bit(cls, shape, dtype, version, path, reloaded):
    x = cls.random(shape, rank=3, random_state=0, dtype=dtype)
    copy = reloaded(x)
    np.testing.assert_equal(parts(copy), parts(x))
    assert (copy.dtype, read(path)[0]["version"]) == (dtype, version)


@pytest.mark.parametrize("entry", [1.0, 0.01])
def test_a_thousand_cores_whose_norm_is_no_float(entry, reloaded):
    x = reloaded(TensorTrain([np.full((1, 10, 1), entry)] * 1000))
    assert x.log_norm() == pytest.approx(1000 * math.log(entry * math.sqrt(10)))


def test_numpy_reads_a_train(path):
    x = TensorTrain.random((3, 4), rank=2, random_state=0)
    save(path, x)
    header, arrays = read(path)
    record = {"type": "TensorTrain", "shape": [3, 4], "ranks": [1, 2, 1]}
    assert header == {"format": "tensorfit", "version": 1, "object": record}
    np.testing.assert_equal(arrays, {"core_0": x.cores[0], "core_1": x.cores[1]})


OPERATORS = {
    "sum": lambda rng: KroneckerSum(STIFFNESS),
    "mass": lambda rng: KroneckerSum(STIFFNESS, mass=MASS),
    "product": lambda rng: KroneckerProduct([rng.normal(size=(n, n)) for n in (3, 1, 4)]),
    "diagonal": lambda rng: DiagonalOperator(TensorTrain.random((3, 4, 2), 2, rng)),
    "cores": lambda rng: TTOperator([rng.normal(size=s) for s in [(1, 3, 3, 2), (2, 4, 4, 1)]]),
    "diffusion": lambda rng: problems.anisotropic_diffusion(3, 8),
    "potential": lambda rng: problems.newton_potential(3, 6),
    "transpose": lambda rng: KroneckerSum([np.triu(k) for k in STIFFNESS]).T,
    "identity": lambda rng: identity((2, 3)),
    "zero": lambda rng: 0 * identity((2, 3)),
    "order one": lambda rng: KroneckerSum(STIFFNESS[:1]),
    "huge": lambda rng: KroneckerSum([1e300 * k for k in STIFFNESS]),
    "tiny": lambda rng: 1e-300 * KroneckerSum(STIFFNESS),
    "complex shift": lambda rng: KroneckerSum(STIFFNESS) + (1 + 0.5j) * identity(SIZES),
    "imaginary": lambda rng: KroneckerSum([1j * k for k in STIFFNESS]),
    "complex blocks": lambda rng: KroneckerSum([k + 1j * m for k, m in zip(STIFFNESS, MASS)]),
    "zero cores": lambda rng: TTOperator([np.zeros((1, 2, 2, 1))] * 2),
    "complex zero": lambda rng: 0j * identity((2, 3)),
    "complex cores": lambda rng: TTOperator(
        [normal(rng, shape, complex) for shape in [(1, 2, 2, 3), (3, 3, 3, 2), (2, 2, 2, 1)]]
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_keep_their_entries_and_blocks(name, rng, reloaded):
    operator = OPERATORS[name](rng)
    copy = reloaded(operator)
    np.testing.assert_equal(copy.to_cores(), operator.to_cores())
    assert copy.dtype == operator.dtype
    # The repr counts the identity, diagonal, banded, sparse and dense blocks.
    assert repr(copy) == repr(operator)
    assert (copy._dense_cores is None) == (operator._dense_cores is None)


def test_small_dense_cores_pass_through_a_file_without_tables(rng, path, reloaded):
    cores = [rng.normal(size=shape) for shape in [(1, 2, 2, 4), (4, 3, 3, 5), (5, 2, 2, 1)]]
    operator = TTOperator([core * (core > 0.5) for core in cores])
    copy = reloaded(operator)
    np.testing.assert_equal(copy._dense_cores, operator._dense_cores)
    assert operator._known_tables is copy._known_tables is None
    assert read(path)[0]["version"] == 1


def test_an_open_mode_size_stays_open(reloaded):
    copy = reloaded(KroneckerProduct([MASS[0], None]))
    assert copy.mode_sizes == (6, None)
    total = copy + identity((6, 5))
    dense.assert_close(total.to_dense(), np.kron(MASS[0], np.eye(5)) + np.eye(30))


def test_sparse_blocks_that_modes_share_are_stored_once(path):
    save(path, problems.laplace(d=50, n=1000))
    # The tridiagonal block and the identity.
    assert len(read(path)[1]["values"]) == 2998 + 1000


def test_numpy_rebuilds_an_operator_from_the_documented_arrays(path):
    stiffness = [np.triu(k) for k in STIFFNESS]
    save(path, KroneckerSum(stiffness, mass=MASS))
    header, arrays = read(path)
    ranks = header["object"]["ranks"]
    cores = [np.zeros((ranks[m], n, n, ranks[m + 1])) for m, n in enumerate(SIZES)]
    bounds = np.cumsum([0, *arrays["blocks"][:, 1]])
    for (mode, left, right, block), weight in zip(arrays["terms"], arrays["weights"]):
        part = slice(bounds[block], bounds[block + 1])
        rows, columns = arrays["entries"][part].T
        cores[mode][left, rows, columns, right] += weight * arrays["values"][part]
    dense.assert_close(dense.operator(cores), dense.kronecker_sum(stiffness, MASS))


@pytest.mark.parametrize("name", ["mass", "diffusion", "potential"])
def test_a_loaded_operator_is_solved_in_the_same_steps(name, rng, reloaded):
    operator = OPERATORS[name](rng)
    rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    before, after = (ALSSolver(tol=1e-5).fit(a, rhs) for a in (operator, reloaded(operator)))
    for column in ("inner_iterations", "rank"):
        np.testing.assert_equal(after.history_[column], before.history_[column])
    exact = np.linalg.solve(operator.to_dense(), dense.full(rhs).ravel())
    dense.assert_close(dense.full(after.solution_).ravel(), exact, 1e-4)


@pytest.mark.parametrize("cls", ESTIMATORS)
@pytest.mark.parametrize("phase", [1, 1j])
def test_fitted_estimators_keep_every_attribute(cls, phase, reloaded):
    operator = problems.anisotropic_diffusion(3, 6)
    rhs = phase * problems.random_rhs(operator.mode_sizes, random_state=0)
    with pytest.warns(ConvergenceWarning):
        solver = cls(rank=2, max_iter=2, random_state=3).fit(operator, rhs)
    copy = reloaded(solver)
    assert copy.score(operator, rhs) == pytest.approx(-solver.residual_, rel=0.02)
    expected, found = ({**vars(s), "solution_": parts(s.solution_)} for s in (solver, copy))
    np.testing.assert_equal(found, expected)
    assert [(k, c.dtype) for k, c in copy.history_.items()] == [
        (k, c.dtype) for k, c in solver.history_.items()
    ]
    assert copy.set_params(rank="auto", max_iter=100, warm_start=True).fit(operator, rhs).converged_


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_unfitted_estimators_stay_unfitted(cls, reloaded):
    solver = cls(rank=(2, 3), max_rank=[4, 5], max_time=math.inf, verbose=True)
    assert vars(reloaded(solver)) == vars(solver)


def test_numpy_parameters_become_python_ones(reloaded):
    copy = reloaded(ALSSolver(np.array([2, 3]), max_iter=np.int32(4), tol=np.float32(0.5)))
    assert (copy.rank, copy.max_iter, copy.tol) == ([2, 3], 4, 0.5)


def test_a_generator_continues_its_stream(rng, reloaded):
    # This leaves half of a 64-bit word in the state.
    rng.integers(10, dtype=np.uint32)
    copy = reloaded(ALSSolver(random_state=rng)).random_state
    np.testing.assert_equal(*(g.integers(2**32, size=5, dtype=np.uint32) for g in (copy, rng)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("callback", print),
        ("random_state", np.random.RandomState(0)),
        ("random_state", np.random.Generator(np.random.MT19937(0))),
    ],
)
def test_what_needs_pickle_is_left_out_with_a_warning(name, value, reloaded):
    solver = ALSSolver(**{name: value})
    with pytest.warns(UserWarning, match=rf"set_params\({name}=") as caught:
        copy = reloaded(solver)
    assert [warning.filename for warning in caught] == [__file__]
    assert getattr(copy, name) is None
    assert getattr(solver, name) is value


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_a_callback_checkpoints_and_x0_resumes(cls, path):
    operator = problems.anisotropic_diffusion(3, 5)
    rhs = problems.random_rhs(operator.mode_sizes, random_state=0)

    def checkpoint(progress):
        save(path, progress.solution)
        return progress.iteration == 1

    first = cls(rank=3, init="random", tol=1e-9, check_every=1, callback=checkpoint)
    with pytest.warns(ConvergenceWarning):
        first.fit(operator, rhs)
    assert first.stop_reason_ is StopReason.CALLBACK

    second = cls(init="random", tol=1e-9, check_every=1).fit(operator, rhs, x0=load(path))
    assert second.history_["residual"][0] == pytest.approx(first.history_["residual"][1], rel=0.03)
    exact = np.linalg.solve(operator.to_dense(), dense.full(rhs).ravel())
    dense.assert_close(dense.full(second.solution_).ravel(), exact, 1e-7)
