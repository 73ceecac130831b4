"""Each heuristic of the linear sweep saves work: the same solve, with it and without."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

from tensorfit import (
    ALSSolver,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    problems,
    relative_residual,
    solve,
)
from tensorfit.linear._galerkin import Galerkin
from tensorfit.linear._monitor import Monitor
from tensorfit.local._inverses import local_inverses
from tensorfit.sweeps._enrichment import GRADUAL

from . import systems
from .support import quiet_fit, work


def only(*places):
    """`local_inverses` with some of its preconditioners: none, pencil, trace, general."""
    return lambda given: [local_inverses(given)[place] for place in places]


class Case(NamedTuple):
    system: object
    tol: float
    # The count that the heuristic lowers, and the least factor by which it does.
    count: str
    factor: float
    # What to set, inside tensorfit, to do without it.
    without: dict
    # What to set for both solves, so that another remedy does not step in.
    always: dict | None = None
    seeds: int = 2


NO_LINES = {"sweeps._grouping._SEARCH_WORK": math.inf}
NO_REMEDY = {"linear._remedies._PATIENCE": math.inf}
NO_FACTORS = {"local._solver._EXACT_WEIGHT": 1e9}
INVERSES = "linear._galerkin.local_inverses"

CASES = {
    "smoothing": Case(
        systems.stein, 1e-8, "sweeps", 1.5, {"linear._updater.smoothed": lambda *given: given[2]}
    ),
    "many shifts": Case(
        systems.stein,
        1e-8,
        "sweeps",
        1.5,
        {"sweeps._enrichment._on_many_shifts": lambda *given: given[2]},
    ),
    "gradual enrichment": Case(
        partial(systems.cascade, 20, 16, 32),
        1e-3,
        "sweeps",
        1.25,
        {"linear._updater.GRADUAL": GRADUAL._replace(share=0.5)},
        NO_REMEDY,
    ),
    "aimed samples": Case(
        systems.mirror_image, 1e-6, "residual", 100, {"sweeps._alternation._AIMED_SAMPLES": 0}
    ),
    "bold growth": Case(
        partial(systems.radial, 40, 4),
        1e-7,
        "sweeps",
        1.15,
        {"linear._updater.BOLD": GRADUAL._replace(share=0.6)},
    ),
    "groups": Case(systems.resolvent, 1e-4, "spent", 1.4, {"sweeps._grouping._GROUP_SIZE": 0}),
    "lines": Case(systems.helmholtz, 1e-4, "spent", 1.5, NO_LINES, NO_REMEDY),
    "factors": Case(partial(systems.poisson, 14, 1), 1e-6, "steps", 3, NO_FACTORS),
    "no preconditioner": Case(
        partial(systems.lindblad, 5),
        1e-3,
        "spent",
        2,
        {INVERSES: only(1, 2, 3)},
        NO_FACTORS | NO_REMEDY,
        seeds=1,
    ),
    "pencil basis": Case(systems.ridge, 1e-4, "steps", 3, {INVERSES: only(0)}),
    "trace basis": Case(systems.inclusion, 1e-5, "steps", 1.1, {INVERSES: only(0, 1)}, NO_FACTORS),
    "general basis": Case(systems.control, 1e-4, "steps", 2, {INVERSES: only(0, 1, 2)}, NO_REMEDY),
    "coarse truncation": Case(
        partial(systems.lindblad, 6),
        1e-3,
        "rank",
        1.4,
        {"linear._galerkin._COARSENESS": 1e-9},
        NO_REMEDY,
        seeds=1,
    ),
    "more samples": Case(
        systems.near_ground_state,
        1e-6,
        "sweeps",
        1.1,
        {
            "sweeps._alternation.sample_count": lambda rank, sampled, shown, wanted: (
                min(shown, wanted) + 2
            )
        },
    ),
    "normal equations": Case(partial(systems.cyclic, 8), 1e-4, "spent", 2, NO_REMEDY),
}


@pytest.mark.parametrize("name", CASES)
def test_a_heuristic_saves_work(name, monkeypatch):
    case = CASES[name]

    def measure(changes, **options):
        for target, value in changes.items():
            monkeypatch.setattr(f"tensorfit.{target}", value)
        return work(*case.system(), case.tol, seeds=case.seeds, **options)

    with_it = measure(case.always or {})
    assert with_it.converged
    without = measure(case.without, max_iter=math.ceil(1.6 * with_it.sweeps))
    assert getattr(without, case.count) >= case.factor * getattr(with_it, case.count)


def test_healthy_sweeps_are_not_interrupted(monkeypatch):
    monkeypatch.setattr("tensorfit.linear._remedies._normal_equations", pytest.fail)
    result = work(*systems.drift_ring(), 1e-5)
    assert result.converged
    assert result.sweeps > 5


def test_sweeps_that_plainly_advance_are_not_checked(monkeypatch, rng):
    def checks():
        solver = ALSSolver(tol=1e-7, random_state=rng)
        fits = (solver.fit(*systems.poisson(10)) for _ in range(2))
        return sum(np.isfinite(fit.history_["residual"]).sum() for fit in fits)

    with_it = checks()
    monkeypatch.delattr(Monitor, "is_check_overdue")
    assert checks() > with_it


def test_a_falling_gradient_delays_no_check_at_fixed_ranks(rng):
    solver = ALSSolver(rank=3, tol=1e-14, max_iter=7, random_state=rng)
    history = quiet_fit(solver, *systems.radial(20)).history_
    assert history["gradient_norm"][4] < history["gradient_norm"][1] / 2
    assert np.isfinite(history["residual"][1:6]).any()


def test_only_costly_sweeps_pay_for_trimming(monkeypatch, rng):
    ranks, make = [], Galerkin.train_maker

    def with_noise(self):
        """The train, with an error in its small directions as slow sweeps leave it."""
        train = make(self)()
        noise = TensorTrain.random(train.shape, 12, rng)
        return lambda: train + 1e-12 * train.norm() / noise.norm() * noise

    monkeypatch.setattr(Galerkin, "train_maker", with_noise)
    operator = problems.anisotropic_diffusion(4, 30)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    for rate in 1, 1e9:
        monkeypatch.setattr("tensorfit.linear._galerkin.operation_weight", lambda _, r=rate: r)
        solver = ALSSolver(tol=1e-4, random_state=rng).fit(operator, rhs)
        assert relative_residual(operator, solver.solution_, rhs) <= 1.003e-4
        ranks.append(sum(solver.ranks_))
    cheap, costly = ranks
    assert costly < 0.8 * cheap


def merged_sizes(monkeypatch):
    """A list that gains the size of the largest group whenever a sweep is set up."""
    sizes, begin = [], Galerkin._begin

    def recorded(self, train):
        begin(self, train)
        sizes.append(max(map(len, self.sweep.cores)))

    monkeypatch.setattr(Galerkin, "_begin", recorded)
    return sizes


@pytest.mark.parametrize(("large_core", "is_merged"), [(2**19, True), (2**11, False)])
def test_lines_that_would_take_much_memory_stay_digits(large_core, is_merged, monkeypatch):
    monkeypatch.setattr("tensorfit.sweeps._grouping._LARGE_CORE", large_core)
    sizes = merged_sizes(monkeypatch)
    assert work(*systems.poisson(8, 3), 1e-2, seeds=1).converged
    assert (max(sizes) == 2**8) == is_merged


def test_such_lines_are_merged_if_the_digits_stall(monkeypatch):
    monkeypatch.setattr("tensorfit.sweeps._grouping._line_price", lambda *_: math.inf)
    sizes, step = merged_sizes(monkeypatch), Galerkin.step

    def stalling(self):
        return step(self) or (len(sizes) == 1 and bool(self.grouping._lines))

    monkeypatch.setattr(Galerkin, "step", stalling)
    monkeypatch.setattr("tensorfit.linear._remedies._normal_equations", pytest.fail)
    assert work(*systems.poisson(8, 2), 1e-6, seeds=1).converged
    assert max(sizes) == 2**8


def test_the_start_has_about_the_least_ranks_for_a_right_hand_side_of_high_rank(rng):
    matrix = systems.diffusion(12).toarray() + 40 * (np.eye(12) - np.eye(12, k=-1))
    operator, rhs = KroneckerSum([matrix] * 6), TensorTrain.random([12] * 6, 3, rng)
    solver = ALSSolver(tol=1e-8).fit(operator, rhs)
    assert solver.n_iter_ == 0
    rounded = solver.solution_.round(max_rank=int(0.8 * max(solver.ranks_)))
    assert relative_residual(operator, rounded, rhs) > 1e-8


def test_the_inner_steps_hardly_grow_with_the_mesh():
    coarse, fine = (work(*systems.radial(n), 1e-6) for n in (96, 512))
    assert fine.converged
    assert fine.steps <= 2 * coarse.steps


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(3, 4, 3, 5), (2,) * 8])
def test_a_system_small_enough_to_factorize_is_never_missed(shape, seed):
    size = math.prod(shape)
    rng = np.random.default_rng(seed)
    # A permutation has nearly singular projections on almost any frames.
    matrix = np.eye(size)[rng.permutation(size)]
    rhs = TensorTrain.rank_one([rng.standard_normal(n) for n in shape])
    solution = solve(TTOperator.from_dense(matrix, shape), rhs, tol=1e-9, random_state=seed)
    assert np.allclose(matrix @ solution.to_dense().ravel(), rhs.to_dense().ravel(), atol=1e-7)
