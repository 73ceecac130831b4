"""TT-Toolbox's objects, tamen's cells and classdef objects, in files of version 7 and 7.3."""

import sys

import numpy as np
import pytest
import scipy.sparse

from tensorfit import TensorTrain, TTOperator, interop

from .. import dense
from .matfiles import Classdef, Object, cell, column, tt_matrix, tt_tensor, write_v7, write_v73

pytestmark = pytest.mark.filterwarnings("error")
CORES = [np.arange(1.0, 5).reshape(1, 2, 2), np.arange(5.0, 11).reshape(2, 3, 1)]


@pytest.fixture(params=[write_v7, write_v73], ids=["v7", "v7.3"])
def saved(request, tmp_path):
    def write(**variables):
        request.param(tmp_path / "saved.mat", variables)
        return tmp_path / "saved.mat"

    return write


@pytest.mark.parametrize("classname", ["tt_tensor", "struct"])
def test_tt_tensor(saved, train_cores, classname, assert_same_arrays):
    path = saved(x=tt_tensor(train_cores, classname), title="x", names=cell(["a", "b"]))
    assert_same_arrays(interop.load_mat(path).cores, train_cores)


def test_tt_matrix(saved, operator_cores, assert_same_arrays):
    path = saved(A=tt_matrix(operator_cores), x=tt_tensor(CORES))
    assert_same_arrays(interop.load_mat(path, "A").to_cores(), operator_cores)


def test_a_tt_matrix_has_its_row_index_first(saved):
    # TT-Toolbox lists the entries of [1 2; 3 4] column by column.
    entries = tt_tensor([np.array([1.0, 3, 2, 4]).reshape(1, 4, 1)])
    path = saved(A=Object("tt_matrix", {"tt": entries, "n": column(2), "m": column(2)}))
    assert interop.load_mat(path).to_dense().tolist() == [[1, 2], [3, 4]]


def test_a_tt_matrix_of_one_column_is_a_tensor(saved, assert_same_arrays):
    path = saved(x=tt_matrix([core[:, :, None] for core in CORES]))
    assert_same_arrays(interop.load_mat(path).cores, CORES)


def test_sizes_whose_products_overflow_their_stored_type(saved):
    cores = [np.ones((1, 200, 20), np.uint8), np.full((20, 200, 1), 200, np.uint8)]
    assert interop.load_mat(saved(x=tt_tensor(cores)))[199, 199] == pytest.approx(4000)


def test_cells(saved, train_cores, operator_cores, assert_same_arrays):
    path = saved(x=cell(train_cores), A=cell(operator_cores).T)
    assert_same_arrays(interop.load_mat(path, "x").cores, train_cores)
    assert_same_arrays(interop.load_mat(path, "A").to_cores(), operator_cores)


@pytest.mark.parametrize("axis", [1, 2])
def test_tamen_vectors(saved, train_cores, axis, assert_same_arrays):
    path = saved(x=cell([np.expand_dims(core, axis) for core in train_cores]))
    assert_same_arrays(interop.load_mat(path).cores, train_cores)
    with pytest.raises(ValueError, match="They fit kind='tensor'"):
        interop.load_mat(path, kind="operator")


def test_tamen_sums_its_columns(saved):
    first, second = dense.tridiagonal(3, -1, 2, -3), dense.tridiagonal(4, 1, 5, 2)
    sparse = scipy.sparse.csc_matrix
    terms = [sparse(first), sparse(np.eye(4))], [sparse(np.eye(3)), second[None]]
    vector = [core[:, :, None] for core in CORES]
    path = saved(A=cell(*terms, [sparse((3, 3)), sparse(second)]), x=cell(vector, vector))
    dense.assert_close(interop.load_mat(path, "A").to_dense(), dense.kronecker_sum([first, second]))
    dense.assert_close(interop.load_mat(path, "x").to_dense(), 2 * dense.train(CORES))


def test_sparse_cells_stay_sparse(saved):
    # As a dense array, each would take 80 GB.
    matrix = scipy.sparse.diags(np.arange(100_000.0), format="csc")
    operator = interop.load_mat(saved(A=cell([matrix, matrix])))
    assert (operator @ TensorTrain.rank_one([np.ones(100_000)] * 2))[3, 5] == pytest.approx(15)


def test_the_only_cell_array_of_numbers_comes_before_objects(saved):
    assert isinstance(
        interop.load_mat(saved(x=tt_tensor(CORES), A=cell([np.ones((1, 2, 2))]))), TTOperator
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (tt_tensor(CORES, core=column([1.0, 2])), "r, n, ps and core of x do not agree"),
        (tt_tensor(CORES, ps=column([1, 4, 11])), "r, n, ps and core of x do not agree"),
        (tt_tensor(CORES, r=column([1, 2.5, 1])), r"x\.r must list positive integers"),
        (tt_tensor(CORES, n=np.zeros((0, 0))), "an empty train"),
        (tt_tensor(CORES, core=column([np.nan] * 10)), r"x\.core contains NaN"),
        (tt_tensor(CORES[:1]), "block of several trains, with the end ranks 1 and 2"),
        (tt_matrix([np.ones((1, 2, 3, 1))]), r"row sizes \[2\] and the column sizes \[3\]"),
        (tt_matrix([np.ones((1, 2, 2, 1))], m=column(3)), "n, m and tt of x do not agree"),
        (cell(CORES, [np.ones((1, 5)), np.ones((1, 3))]), "not the terms of a sum"),
        (cell([CORES[0], np.zeros((0, 0))]), r"x\{2\} is empty"),
        (Object("qtt_tucker", {"tuck": column(1.0)}), "not a cell array, a tt_tensor"),
        ("text", "not a cell array, a tt_tensor"),
    ],
)
def test_values_that_are_no_train(saved, value, message):
    with pytest.raises(ValueError, match=rf"saved\.mat: .*{message}"):
        interop.load_mat(saved(x=value), "x")


def test_the_choice_among_objects(saved):
    path = saved(x=tt_tensor(CORES), y=tt_tensor(CORES))
    with pytest.raises(ValueError, match=r"\['x', 'y'\]\. Choose one"):
        interop.load_mat(path)
    with pytest.raises(ValueError, match="is of kind='tensor', not 'operator'"):
        interop.load_mat(path, "x", kind="operator")


def test_classdef_objects_are_named_with_the_way_to_convert_them(saved):
    objects = {"A": Classdef("TTeMPS_op"), "x": Classdef("TTeMPS")}
    path = saved(**objects)
    with pytest.raises(ValueError, match=r"classdef class: A \(TTeMPS_op\), x \(TTeMPS\).*x\.U"):
        interop.load_mat(path)
    with pytest.raises(ValueError, match=r"classdef class: A \(TTeMPS_op\)\. .*x\.U"):
        interop.load_mat(path, "A")
    with pytest.raises(ValueError, match=r"one of \['A', 'x'\]"):
        interop.load_mat(path, "b")
    assert interop.load_mat(saved(cores=cell(CORES), **objects)).shape == (2, 3)


def test_version_7_3_truncated_or_without_h5py(tmp_path, monkeypatch):
    write_v73(path := tmp_path / "large.mat", {"x": tt_tensor(CORES)})
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(ValueError, match=r"large\.mat: it is truncated or damaged"):
        interop.load_mat(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"v7\.3.*pip install h5py"):
        interop.load_mat(path)


def test_a_file_that_git_lfs_has_not_fetched(tmp_path):
    (path := tmp_path / "x.mat").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(ValueError, match="git lfs pull"):
        interop.load_mat(path)
