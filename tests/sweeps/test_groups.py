"""Merged modes stand for the same operator and the same tensor."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import TensorTrain, TTOperator, problems
from tensorfit.formats._cores import mirror, orthogonalize
from tensorfit.kernels._backend import load_kernels
from tensorfit.sweeps._groups import merge, small_groups, unmerge
from tensorfit.sweeps._merging import find_lines, merge_dense

from .. import dense, strategies
from ..dense import assert_close
from .support import systems


@given(systems(), st.sampled_from([1, 6, 20, 300]), st.booleans())
def test_merging_and_parting_change_nothing(system, largest, mirrored):
    operator, matrix, x = system
    groups = small_groups(x.shape, range(x.ndim), largest)
    cores = [merge_dense(operator._parts[group.start : group.stop]) for group in groups]
    assert_close(dense.operator(cores), matrix)

    merged = merge(x._slices, groups)
    train, exponent = orthogonalize(mirror(merged) if mirrored else merged)
    kernels, bonds = load_kernels(x.dtype), x.ndim - 1
    cores = list(map(kernels.array, train.cores))
    parted = unmerge(kernels, cores, mirrored, x.shape, [0.0] * bonds, [300] * bonds)
    result = TensorTrain._from_canonical(parted)
    assert_close(2.0**exponent * dense.full(result), dense.full(x))
    for core in parted.cores[:-1]:
        dense.assert_orthonormal(core.reshape(-1, core.shape[2]))


@pytest.mark.parametrize("gauge", ["sparse", "rounded", "random"])
def test_the_axes_of_a_quantized_grid_are_its_lines(gauge, rng):
    operator = problems.toggle_switch(32).reshape((2,) * 10)
    operator = {
        "sparse": problems.quantized_laplace(5, 2),
        "rounded": operator.round(1e-14),
        "random": strategies.regauged(rng, problems.quantized_laplace(5, 2)),
    }[gauge]
    lines = {line: core for line, (core,) in find_lines([operator._parts], 1e-12, 2**13).items()}
    assert list(lines) == [range(5), range(5, 10)]
    assert all(len(line.positions) <= 3 * 32 for line in lines.values())
    merged = TTOperator([line.to_dense() for line in lines.values()])
    assert_close(merged.to_dense(), operator.to_dense(), 1e-10)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("digit", [2, 4])
@pytest.mark.parametrize("levels", [3, 4, 5])
def test_a_mesh_with_alternating_digits_has_no_lines(levels, digit, step):
    digits = np.arange(2 * levels).reshape(2, levels).T.ravel()[::step]
    order = np.arange(4**levels).reshape((2,) * 2 * levels).transpose(digits).ravel()
    matrix = problems.laplace(2, 2**levels).to_dense()[np.ix_(order, order)]
    operator = TTOperator.from_dense(matrix, (digit,) * (4 * levels // digit))
    assert not find_lines([operator._parts], 1e-12, 2**13)


def test_a_spin_chain_has_no_lines():
    assert not find_lines([problems.heisenberg_chain(12)._parts], 1e-12, 2**13)
