"""The loop above the sweep: its rules on scripted passes, and its use by all four solvers."""

import math
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import tensorfit
from tensorfit import EigenSolver, TensorTrain, problems
from tensorfit.operators._system import scaled_operator
from tensorfit.runs._stalls import StallPolicy
from tensorfit.sweeps import _grouping
from tensorfit.sweeps._driver import Driver
from tensorfit.sweeps._grouping import merged_at_once

from ..dense import assert_close
from . import systems


class Scripted(Driver):
    """Pass k meets the error `met(k)`. A check finds `error(δ)`, for the accuracy δ of 4 bonds."""

    is_limited = False

    def __init__(self, tol, met, error):
        super().__init__(tol, StallPolicy(lambda: False))
        self.sweep = SimpleNamespace(cores=[np.ones((2, 1, 1))] * 5, mirrored=False)
        self.met, self.error = map(met, count()), error
        self.checks = {}

    def run_pass(self):
        assert len(self.estimates) < 100
        return next(self.met)

    def report(self, check):
        if not check:
            return math.nan
        self.checks[len(self.estimates)] = error = self.error(self.accuracy(4))
        self.stalls.record(error, math.nan)
        return error

    @property
    def done(self):
        return min(self.checks.values(), default=math.inf) <= self.tol


def test_a_falling_estimate_is_checked_only_once_it_predicts_convergence():
    driver = Scripted(1.5e-6, lambda k: 10.0**-k, lambda accuracy: 2 * accuracy)
    assert not driver.run()
    # The sixth pass meets 1e-5, and so leaves 1e-6.
    assert list(driver.checks) == [6]
    assert driver.tightening == 1


def test_a_pause_between_two_gains_is_not_checked():
    driver = Scripted(1.5e-6, lambda k: 10.0 ** -(k // 3), lambda accuracy: 2 * accuracy)
    assert not driver.run()
    # Each third pass is slow. The first after 1e-5 is reached predicts convergence.
    assert list(driver.checks) == [16]


@pytest.mark.parametrize("excess", [3, 10, 300])
def test_truncations_that_hold_the_error_up_are_tightened_in_the_ratio_of_the_miss(excess):
    driver = Scripted(1e-6, lambda k: 1e-7, lambda accuracy: excess * 2 * accuracy)
    assert not driver.run()
    assert len(driver.checks) <= 2 + math.log10(excess)
    assert 0.5e-6 < min(driver.checks.values()) <= 1e-6


def test_an_error_that_no_tightening_lowers_is_a_stall():
    driver = Scripted(1e-6, lambda k: 1e-3, lambda accuracy: 1e-3)
    assert driver.run()
    assert len(driver.estimates) < 30


def sine_modes(levels, dim):
    """The eigenvalues of a quantized Laplacian, and the eigenvectors along one of its axes."""
    values, vectors = np.linalg.eigh(problems.quantized_laplace(levels, 1).to_dense())
    return sum(np.ix_(*[values] * dim)), vectors


@pytest.fixture
def swept_shapes(monkeypatch):
    """The sizes of the modes in each pass of any driver, in ascending order."""
    shapes, step = [], Driver.step

    def recorded(self):
        has_stalled = step(self)
        shapes.append(sorted(map(len, self.sweep.cores)))
        return has_stalled

    monkeypatch.setattr(Driver, "step", recorded)
    return shapes


@pytest.mark.parametrize("seed", range(2))
def test_eigenpairs_sweep_over_whole_axes(seed, swept_shapes):
    # With a guess, even an exact start is swept.
    guess = TensorTrain.ones((2,) * 14)
    solver = EigenSolver(3, random_state=seed).fit(problems.quantized_laplace(7, 2), x0=guess)
    assert all(shape == [128, 128] for shape in swept_shapes)
    assert 1 <= solver.n_iter_ <= 2
    assert solver.eigenvectors_[0].shape == (2,) * 14
    assert_close(solver.eigenvalues_, np.sort(sine_modes(7, 2)[0].ravel())[:3], 1e-9)


def test_time_steps_sweep_over_whole_axes(swept_shapes):
    values, vectors = sine_modes(6, 2)
    start, t = TensorTrain.ones((2,) * 12), 1 / values.min()
    (state,) = tensorfit.evolve(problems.quantized_laplace(6, 2), start, [t], tol=1e-6)
    # The third mode holds the nodes in time.
    assert {tuple(shape[1:]) for shape in swept_shapes} == {(64, 64)}
    weights = np.exp(-t * values) * np.outer(vectors.sum(axis=0), vectors.sum(axis=0))
    assert_close(state.to_dense().reshape(64, 64), vectors @ weights @ vectors.T, 1e-5)


def test_steady_states_sweep_over_whole_axes(swept_shapes):
    operator = problems.toggle_switch(32)
    state = tensorfit.steady_state(operator.reshape((2,) * 10), tol=1e-6)
    assert {tuple(shape[1:]) for shape in swept_shapes} == {(32, 32)}
    (null,) = scipy.linalg.null_space(operator.to_dense()).T
    assert_close(state.to_dense().ravel(), null / null.sum(), 1e-5)


def test_eigenpairs_sweep_over_groups_of_spins(swept_shapes):
    assert EigenSolver(2, tol=1e-8).fit(problems.heisenberg_chain(18)).converged_
    assert max(map(len, swept_shapes)) <= 9


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_solve_merges_all_axes_together(seed, swept_shapes):
    operator, rhs = systems.poisson(8, 3)
    tensorfit.solve(operator, rhs, tol=1e-6, random_state=seed)
    assert {shape.count(256) for shape in swept_shapes} == {0, 3}


def test_an_axis_that_is_too_long_for_one_line_stays_in_small_groups(monkeypatch):
    operators = [scaled_operator(systems.poisson(7, 1)[0])]
    assert merged_at_once(operators, None).shape == (128,)
    monkeypatch.setattr(_grouping, "_LONGEST_LINE", 64)
    assert max(merged_at_once(operators, None).shape) <= 16


def test_a_rank_limit_keeps_every_bond():
    operators = [scaled_operator(problems.quantized_laplace(6, 2))]
    assert merged_at_once(operators, [5] * 11).shape == (2,) * 12
