"""The first cases of each random kind. ``python -m tests.truth`` runs thousands."""

import pytest

from . import flows, spectra

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", flows.KINDS)
def test_evolve_is_within_ten_times_tol(kind, seed):
    assert flows.excess(kind, seed) <= 10


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", spectra.KINDS)
def test_eigenpairs_skips_no_level(kind, seed):
    assert spectra.excess(kind, seed) <= 1


@pytest.mark.parametrize("seed", [307, 2020])
def test_a_faint_coupling_in_all_modes_is_seen_within_a_sector(seed):
    assert flows.excess(flows.faint_seed, seed) <= 10


@pytest.mark.parametrize("seed", [734, 3022])
def test_a_slight_growth_of_the_perturbation_is_taken_seriously(seed):
    assert flows.excess(flows.non_normal, seed) <= 10
