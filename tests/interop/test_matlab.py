"""The files in data/ were written by Octave, from data/make_files.m."""

import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tensorfit import TensorTrain, TTOperator, interop, solve
from tensorfit.interop import _matlab

from .. import dense

DATA = Path(__file__).parent / "data"
CASES = DATA / "cases.mat"
ONES = TensorTrain.rank_one([[1, 1], [1, 1, 1]])


def stored(file, variable):
    return scipy.io.loadmat(DATA / file, variable_names=[variable])[variable]


def drift(n):
    return dense.tridiagonal(n, -1.5, 3, -0.5)


@pytest.mark.parametrize("file", ["tensor_column_v7.mat", "tensor_row_v6.mat"])
def test_rows_and_columns_compressed_or_not(file):
    x = interop.load_mat(DATA / file)
    assert x.ranks == (1, 2, 3, 1)
    dense.assert_close(x.to_dense(), stored("tensor_row_v6.mat", "tensor"))


def test_operator_is_the_matlab_matrix_in_fortran_order(rng):
    operator, x = interop.load_mat(DATA / "system.mat", "A"), rng.standard_normal((3, 4, 5))
    expected = stored("system.mat", "matrix") @ x.ravel(order="F")
    dense.assert_close((operator @ x).ravel(order="F"), expected)


def test_system_solves_to_the_answer_of_octave():
    operator, rhs = (interop.load_mat(str(DATA / "system.mat"), name) for name in "Af")
    x = solve(operator, rhs, tol=1e-10)
    dense.assert_close(x.to_dense(), stored("system.mat", "solution"), 1e-8)


@pytest.mark.parametrize(
    ("variable", "kind", "expected"),
    [
        ("unit_modes", TensorTrain, stored("cases.mat", "unit_modes_full")[..., None]),
        ("square_cores", TensorTrain, stored("cases.mat", "square_cores_full")),
        ("vector", TensorTrain, [1, 2, 3]),
        ("one_matrix", TTOperator, drift(3)),
        ("product", TTOperator, 5 * np.kron([[1, 2], [3, 4]], drift(3))),
    ],
)
def test_dropped_trailing_dimensions_are_restored(variable, kind, expected):
    loaded = interop.load_mat(CASES, variable)
    assert isinstance(loaded, kind)
    dense.assert_close(loaded.to_dense(), expected)


def test_single_integer_sparse_and_logical_cores():
    expected = np.einsum("i,j,k,l->ijkl", [1, 2], [3, -4], [0, 5, 6], [1, 0])
    dense.assert_close(interop.load_mat(CASES, "types").to_dense(), expected)


def test_kind_settles_cores_that_fit_both():
    with pytest.raises(ValueError, match="Pass kind='tensor' or kind='operator'"):
        interop.load_mat(CASES, "scalars")
    for kind, expected in [("tensor", TensorTrain), ("operator", TTOperator)]:
        loaded = interop.load_mat(CASES, "scalars", kind=kind)
        assert isinstance(loaded, expected)
        dense.assert_close(loaded.to_dense(), [[6]])


def test_the_wrong_kind_is_refused():
    with pytest.raises(ValueError, match="They fit kind='operator'"):
        interop.load_mat(DATA / "system.mat", "A", kind="tensor")


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("not_finite", r"not_finite\{2\} contains NaN"),
        (
            "rectangular",
            r"rectangular\{1\} is 1 x 2 x 3 x 2, and its mode is not square",
        ),
        ("old_layout", r"must start with rank 1.*core2cell"),
        ("open_end", r"open_end\{2\} is 2 x 4 x 2 but must end with rank 1"),
        ("no_cores", "one core per mode"),
        ("unfilled", r"unfilled\{2\} is empty"),
        ("words", "not numeric"),
        ("nested", "not numeric"),
        ("record", r"not a cell array.*core2cell"),
        ("absent", r"no variable 'absent'.*'vector'"),
        (None, r"'vector'.*Choose one with variable="),
    ],
)
def test_variables_that_hold_no_train(variable, message):
    with pytest.raises(ValueError, match=rf"cases\.mat: .*{message}"):
        interop.load_mat(CASES, variable)


def test_file_without_a_cell_array():
    with pytest.raises(ValueError, match=r"none of its variables \['tensor'\].*core2cell"):
        interop.load_mat(DATA / "no_cell.mat")


@pytest.mark.parametrize("format", ["text", "binary", "zip", "hdf5"])
def test_formats_of_octave_are_refused_with_the_way_to_save_again(format):
    with pytest.raises(ValueError, match=rf"(?i)\.mat: it is .*{format}.*save\('-v7'"):
        interop.load_mat(DATA / f"octave_{format}.mat")


@pytest.mark.parametrize("file", ["tensor_column_v7.mat", "tensor_row_v6.mat"])
@pytest.mark.parametrize("length", [0, 50, 130, 200, 500])
def test_truncated_files(tmp_path, file, length):
    path = tmp_path / "cut.mat"
    path.write_bytes((DATA / file).read_bytes()[:length])
    with pytest.raises(ValueError, match=r"cut\.mat: it is (empty|truncated).*copy it again"):
        interop.load_mat(path)


def test_no_suffix_is_added(tmp_path):
    interop.save_mat(tmp_path / "bare", ONES)
    interop.save_mat(tmp_path / "other.mat", ONES)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bare", "other.mat"]
    assert interop.load_mat(tmp_path / "bare").shape == (2, 3)
    with pytest.raises(FileNotFoundError):
        interop.load_mat(tmp_path / "other")


def test_train_round_trip(tmp_path, train_cores, assert_same_arrays):
    path = tmp_path / "x.mat"
    interop.save_mat(path, TensorTrain(train_cores))
    (row,) = scipy.io.loadmat(path)["cores"]
    assert_same_arrays(row, train_cores)
    assert_same_arrays(interop.load_mat(path).cores, train_cores)


def test_operator_round_trip(tmp_path, operator_cores, assert_same_arrays):
    path = tmp_path / "a.mat"
    interop.save_mat(path, TTOperator(operator_cores), "A", compress=False)
    (row,) = scipy.io.loadmat(path)["A"]
    assert_same_arrays(row, operator_cores)
    assert_same_arrays(interop.load_mat(path).to_cores(), operator_cores)


def test_tucker_tensor_is_saved_as_a_train(tmp_path, tucker):
    interop.save_mat(tmp_path / "x.mat", tucker)
    dense.assert_close(interop.load_mat(tmp_path / "x.mat").to_dense(), dense.full(tucker))


def test_compression(tmp_path):
    x, small, large = TensorTrain.rank_one([np.ones(1000)]), tmp_path / "small", tmp_path / "large"
    interop.save_mat(small, x)
    interop.save_mat(large, x, compress=False)
    assert small.stat().st_size < 1000 < 8000 < large.stat().st_size


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def fail(stream, *args, **kwargs):
        stream.write(b"MATLAB")
        raise OSError("No space left on device")

    path = tmp_path / "x.mat"
    interop.save_mat(path, ONES)
    monkeypatch.setattr(scipy.io, "savemat", fail)
    with pytest.raises(OSError, match="No space"):
        interop.save_mat(path, 2 * ONES)
    dense.assert_close(interop.load_mat(path).to_dense(), np.ones((2, 3)))


def test_cores_beyond_the_limit_of_the_format(tmp_path, monkeypatch):
    monkeypatch.setattr(_matlab, "_MAX_BYTES", 40)
    with pytest.raises(ValueError, match=r"2 GiB.*tensorfit\.save"):
        interop.save_mat(tmp_path / "x.mat", ONES)


@pytest.mark.parametrize("name", ["", "_x", "1x", "a b", "x\n", "é", "x" * 64, None])
def test_names_that_matlab_cannot_load(tmp_path, name):
    with pytest.raises(ValueError, match="variable must be a MATLAB name"):
        interop.save_mat(tmp_path / "x.mat", ONES, name)


def test_wrong_arguments(tmp_path):
    with pytest.raises(TypeError, match="path must be"):
        interop.save_mat(ONES, tmp_path / "x.mat")
    with pytest.raises(TypeError, match="obj must be"):
        interop.save_mat(tmp_path / "x.mat", np.ones(3))
    with pytest.raises(TypeError, match="variable must be"):
        interop.load_mat(CASES, ["vector"])
    with pytest.raises(ValueError, match="kind must be one of"):
        interop.load_mat(CASES, "vector", kind="matrix")


def test_real_and_complex_cores_in_one_cell_array():
    assert interop.load_mat(CASES, "complex_cores").to_dense().tolist() == [[3, 4j], [6, 8j]]


@pytest.mark.parametrize("variable", [None, "cores"])
def test_text_that_scipy_cannot_decode_does_not_hide_a_train(tmp_path, variable):
    path, train = tmp_path / "text.mat", TensorTrain.random((2, 3), 2, 0)
    interop.save_mat(path, train, variable="cores")
    # A char array of 1 x 2, whose two UTF-16 units are one emoji.
    flags, shape = struct.pack("<4I", 6, 8, 4, 0), struct.pack("<4I", 5, 8, 1, 2)
    name, text = struct.pack("<2H4s", 1, 4, b"note"), struct.pack("<2H", 17, 4)
    body = flags + shape + name + text + "\N{GRINNING FACE}".encode("utf-16-le")
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(body)) + body)
    assert (interop.load_mat(path, variable=variable) - train).norm() < 1e-14
    with pytest.raises(ValueError, match="text that SciPy cannot decode"):
        interop.load_mat(path, variable="note")
