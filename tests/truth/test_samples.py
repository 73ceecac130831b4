"""The first cases of each random kind. ``python -m tests.truth`` runs thousands."""

import pytest

from . import flows, spectra

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("seed", "method"), [(0, "auto"), (1, "collocation"), (2, "splitting")])
@pytest.mark.parametrize("kind", flows.KINDS)
def test_evolve_is_within_ten_times_tol(kind, seed, method):
    assert flows.excess(kind, seed, method) <= 10


def test_a_search_is_not_ended_by_a_sweep_in_the_idle_direction():
    assert spectra.excess(spectra.long_magnons, 30063) <= 1


def test_widening_the_frames_drops_no_faint_part():
    assert flows.excess(flows.faint_seed, 30015, "splitting") <= 10


@pytest.mark.parametrize("draw", range(3))
def test_splitting_checks_each_output_of_a_stiff_equation(draw):
    assert flows.excess(flows.markov, 60091, "splitting", draw) <= 10


@pytest.mark.parametrize("seed", [6, 31, 35, 50159])
def test_a_faint_wave_that_grows_is_seen_after_splitting(seed):
    assert flows.excess(flows.waves, seed, "splitting") <= 10


@pytest.mark.parametrize(("seed", "stop"), [*enumerate(["tol", "tol", "tol", "value_tol"])])
@pytest.mark.parametrize("kind", [*spectra.TRAPS, spectra.generic])
def test_eigenpairs_skips_no_level(kind, seed, stop):
    assert spectra.excess(kind, seed, stop) <= 1


@pytest.mark.parametrize("seed", [307, 2020])
def test_a_faint_coupling_in_all_modes_is_seen_within_a_sector(seed):
    assert flows.excess(flows.faint_seed, seed) <= 10


@pytest.mark.parametrize("seed", [734, 3022])
def test_growth_far_from_normal_is_seen_whatever_the_perturbation_that_is_drawn(seed):
    # The perturbation and the eigenvalues alone miss it in about one draw out of five.
    assert max(flows.excess(flows.non_normal, seed, draw=draw) for draw in range(10)) <= 10
