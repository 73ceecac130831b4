"""Construction, immutability, pickling and printing."""

import copy
import pickle

import numpy as np
import pytest

from tensorfit import TensorTrain, TuckerTensor

from ..dense import assert_close, full
from ..strategies import DISGUISES, FORMATS, free_ranks, random_tensor

each_format = pytest.mark.parametrize("format", FORMATS)


def parts(x):
    return x.cores if isinstance(x, TensorTrain) else [x.core, *x.factors]


def assemble(format, arrays):
    return TensorTrain(arrays) if format == "tt" else TuckerTensor(arrays[0], arrays[1:])


@each_format
@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
def test_any_real_array_is_read_as_float64(format, disguise, rng):
    clean = [np.rint(20 * part) for part in parts(random_tensor(rng, format, (3, 4, 5), 2))]
    entries, vectors = rng.integers(-99, 99, (3, 4, 5)).astype(float), [clean[1].ravel()] * 2
    kind = FORMATS[format]
    for x, expected in (
        (assemble(format, list(map(disguise, clean))), assemble(format, clean)),
        (kind.from_dense(disguise(entries)), kind.from_dense(entries)),
        (kind.rank_one(list(map(disguise, vectors))), kind.rank_one(vectors)),
    ):
        assert all(part.dtype == np.float64 for part in parts(x))
        np.testing.assert_array_equal(x.round(0.1).to_dense(), expected.round(0.1).to_dense())


@each_format
@pytest.mark.parametrize("rank", [np.int8(2), np.uint64(2), np.array(2), np.full(3, 2)], ids=repr)
def test_numpy_integers_are_ranks(format, rank):
    shape = np.full(4 if format == "tt" else 3, 5)
    x = FORMATS[format].random(shape, rank, random_state=np.int64(0))
    assert free_ranks(x) == (2, 2, 2)
    assert free_ranks(FORMATS[format].random(shape, 4, 0).round(max_rank=rank)) == (2, 2, 2)
    assert {type(number) for number in x.ranks + x.shape} == {int}


def test_train_ranks_may_include_the_outer_ones():
    assert TensorTrain.random((4, 4, 4), (1, 2, 3, 1), random_state=0).ranks == (1, 2, 3, 1)


@each_format
def test_tensors_are_immutable(format, rng):
    arrays = [part.copy() for part in parts(random_tensor(rng, format, (3, 4), 2))]
    x = assemble(format, arrays)
    before = full(x)
    for array in (*arrays, x.to_dense(), np.asarray(x)):
        array[...] = 0
    alias = x
    alias += x
    alias *= 3
    (x.cores if format == "tt" else x.factors).clear()
    for derived in (x, -x, x + x, x.round(), x[:, 1:], x.to_tt(), x.to_tucker(), copy.copy(x)):
        assert not any(part.flags.writeable for part in parts(derived))
    for name in ("shape", "ranks", "cores" if format == "tt" else "core"):
        with pytest.raises(AttributeError):
            setattr(x, name, None)
    np.testing.assert_array_equal(full(x), before)


@each_format
def test_pickle(format, rng):
    x = random_tensor(rng, format, (3, 1, 4), 2).round()
    y = pickle.loads(pickle.dumps(x))
    assert type(y) is type(x)
    for part, original in zip(parts(y), parts(x), strict=True):
        np.testing.assert_array_equal(part, original)
        assert not part.flags.writeable
    assert_close(y.norm(), x.norm())


def test_repr():
    assert repr(TuckerTensor.rank_one([[3, 4], [0.5]])) == (
        "TuckerTensor(order=2, shape=(2, 1), ranks=(1, 1), norm=2.5)"
    )
    assert repr(TensorTrain.random(range(2, 14), 5, random_state=0)) == (
        "TensorTrain(order=12, shape=(2, 3, ..., 12, 13; largest 13), "
        "ranks=(1, 2, ..., 5, 1; largest 5), norm=1)"
    )


@each_format
def test_html_repr(format):
    text = FORMATS[format].ones((100, 25), complex)._repr_html_()
    for fact in (
        FORMATS[format].__name__,
        "(100, 25)",
        "(1, 1",
        "complex128",
        "kB",
        "2500 entries",
    ):
        assert fact in text


@each_format
def test_one_complex_part_makes_all_complex128(format, rng):
    *arrays, last = parts(random_tensor(rng, format, (3, 4, 5), 2))
    x = assemble(format, [*arrays, last.astype(np.complex64)])
    for derived in (x, x.round(), x[1:], x.real + 0j, x.real * 0j, pickle.loads(pickle.dumps(x))):
        assert {part.dtype for part in parts(derived)} == {derived.dtype} == {np.dtype(complex)}


ones = np.ones


@pytest.mark.parametrize(
    ("cores", "error", "message"),
    [
        ([], ValueError, "cores is empty"),
        (3, TypeError, "cores must be a sequence"),
        ([ones((1, 2, 1)), ones((2, 2))], ValueError, r"cores\[1\] has shape \(2, 2\)"),
        ([ones((1, 0, 1))], ValueError, r"cores\[0\] has shape"),
        ([ones((2, 2, 1))], ValueError, r"cores\[0\] starts with rank 2"),
        ([ones((1, 2, 2))], ValueError, r"cores\[0\] ends with rank 2"),
        ([ones((1, 2, 2)), ones((3, 2, 1))], ValueError, r"cores\[1\] starts with rank 3"),
        ([ones((1, 2, 1)), [[[np.nan]]]], ValueError, r"cores\[1\] contains NaN"),
        ([[[[np.inf]]]], ValueError, r"cores\[0\] contains NaN or inf"),
        ([[[[1], [1, 2]]]], ValueError, r"cores\[0\] is not a rectangular"),
        ([[[["1"]]]], TypeError, r"cores\[0\] must be an array of numbers"),
        ([np.ma.masked_equal([[[1], [2]]], 2)], ValueError, "masked"),
    ],
)
def test_bad_cores(cores, error, message):
    with pytest.raises(error, match=message):
        TensorTrain(cores)


@pytest.mark.parametrize(
    ("core", "factors", "error", "message"),
    [
        (ones((2, 2)), [ones((3, 2))], ValueError, "1 matrices but core has 2"),
        (ones((2, 2)), [ones((3, 2)), ones((2, 3))], ValueError, r"factors\[1\] has shape"),
        (ones(2), [ones((0, 2))], ValueError, r"factors\[0\] has shape"),
        (ones(2), [ones(2)], ValueError, r"factors\[0\] must have 2 dim"),
        (1.0, [ones((2, 1))], ValueError, "core has shape"),
        ([np.nan], [ones((2, 1))], ValueError, "core contains NaN"),
    ],
)
def test_bad_tucker_parts(core, factors, error, message):
    with pytest.raises(error, match=message):
        TuckerTensor(core, factors)


@each_format
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.round(-1), ValueError, "tol must not be negative"),
        (lambda x: x.round(np.nan), ValueError, "tol must be finite"),
        (lambda x: x.round("1e-3"), TypeError, "tol must be a real"),
        (lambda x: x.round(max_rank=0), ValueError, "max_rank must be at least 1"),
        (lambda x: x.round(max_rank=2.0), TypeError, "max_rank must be an integer"),
        (lambda x: x.round(max_rank=True), TypeError, "max_rank must be an integer"),
        (lambda x: x.round(max_rank=(2,) * 5), ValueError, "max_rank=.* does not fit"),
        (lambda x: x.random((3, 0)), ValueError, r"shape\[1\]"),
        (lambda x: x.random((3, 3), random_state="0"), TypeError, "random_state"),
        (lambda x: x.from_dense(1.0), ValueError, "array has shape"),
        (lambda x: x.rank_one([[1], []]), ValueError, r"vectors\[1\] is empty"),
        (lambda x: x.to_tt().orthogonalize(3), ValueError, "mode must be below"),
        (lambda x: x + x[:, 1:], ValueError, "size 3 in mode 1"),
        (lambda x: x * x[0], ValueError, "2 mode"),
        (lambda x: x.inner(x[:, :, 1:]), ValueError, "y has size 4 in mode 2"),
        (lambda x: x.inner(full(x)), TypeError, "y must be"),
        (lambda x: x * np.inf, ValueError, "finite"),
        (lambda x: x / 0, ZeroDivisionError, "zero"),
        (lambda x: x + "1", TypeError, "unsupported"),
        (lambda x: x + np.nan, ValueError, "the constant must be finite"),
        (lambda x: x * complex(1, np.inf), ValueError, "the factor must be finite"),
        (lambda x: x.round(1j), TypeError, "tol is complex"),
        (lambda x: x.ones((2, 2), np.float32), TypeError, "dtype must be float64 or complex128"),
        (lambda x: x.multiply(x[:, 1:]), ValueError, "y has size 3 in mode 1"),
        (lambda x: x.multiply(full(x)), TypeError, "y must be"),
        (lambda x: full(x) * x, TypeError, "from_dense"),
    ],
)
def test_bad_arguments(format, rng, call, error, message):
    with pytest.raises(error, match=message):
        call(random_tensor(rng, format, (3, 4, 5), 2))
