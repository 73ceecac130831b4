"""The peers of dynamics.py, as functions for race_worker.py. Each imports its own package."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np

Cores = Sequence[np.ndarray]
# The ranks that the first sweeps of DMRG may reach. Later ones are limited by the cutoff alone.
_RAMP = [16, 32, 64, 128, 256, 512, 1024]
_SWEEPS = 30


def quimb_ground(operator: Cores, tol: float, cutoff: float) -> Cores:
    """Two-site DMRG, until a sweep gains less than `tol`."""
    import quimb
    import quimb.tensor

    quimb.seed_rand(0)
    first, *inner, last = operator
    matrix = quimb.tensor.MatrixProductOperator([first[0], *inner, last[..., 0]], shape="ludr")
    solver = quimb.tensor.DMRG2(matrix, bond_dims=_RAMP, cutoffs=cutoff)
    solver.solve(tol=tol, max_sweeps=_SWEEPS)
    return [np.real([solver.energy])]


def block2_ground(tol: float, cutoff: float, bonds: Any, states: int, repulsion: float) -> Cores:
    """The lowest singlet, by SU(2): of spins, or of electrons if they have a `repulsion`."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    length = 1 + max(j for _, j, _ in bonds)
    with tempfile.TemporaryDirectory() as folder:
        driver = DMRGDriver(scratch=folder, symm_type=SymmetryTypes.SU2, n_threads=1)
        kind = {"n_elec": length} if repulsion else {"heis_twos": states - 1}
        driver.initialize_system(n_sites=length, spin=0, **kind)
        terms = driver.expr_builder()
        for i, j, strength in bonds:
            if repulsion:
                terms.add_term("(C+D)0", [i, j, j, i], -math.sqrt(2) * strength)
            else:
                terms.add_term("(T+T)0", [i, j], -math.sqrt(3) / 2 * strength)
        for i in range(length if repulsion else 0):
            terms.add_term("((C+(C+D)0)1+D)0", [i] * 4, repulsion)
        matrix = driver.get_mpo(terms.finalize(adjust_order=bool(repulsion)), iprint=0)
        start = driver.get_random_mps(tag="start", bond_dim=_RAMP[0])
        schedule = {"bond_dims": _RAMP, "noises": [0], "thrds": [tol / 100], "cutoff": cutoff}
        energy = driver.dmrg(matrix, start, n_sweeps=_SWEEPS, tol=tol, iprint=0, **schedule)
    return [np.array([energy - repulsion * length / 2])]


def ttpy_flow(operator: Cores, start: Cores, end: float, step: float, rank: int) -> Cores:
    """Projector splitting at a fixed rank. The start is padded with faint random vectors."""
    import tt.ksl

    np.random.seed(0)  # noqa: NPY002
    sizes = np.array([core.shape[1] for core in start])
    logs = np.cumsum(np.log(sizes))[:-1]
    most = np.rint(np.exp(np.minimum(np.minimum(logs, np.log(sizes).sum() - logs), 9)))
    padding = tt.rand(sizes, len(sizes), [1, *np.minimum(most, rank).astype(int) - 1, 1])
    x = tt.vector.from_list([core + 0j for core in start]) + padding * (1e-8 / padding.norm())
    matrix = tt.matrix.from_list([-core if k == 0 else core for k, core in enumerate(operator)])
    for _ in range(round(end / step)):
        x = tt.ksl.ksl(matrix, x, step, verb=0)
    return tt.vector.to_list(x)


def tenpy_flow(
    start: Cores, end: float, step: float, rank: int, order: int, anisotropy: float
) -> Cores:
    """TEBD on an XXZ chain. At these ranks it is faster without the conserved charge."""
    import tenpy

    couplings = {"Jx": 1, "Jy": 1, "Jz": anisotropy}
    model = tenpy.SpinChain({"L": len(start), "conserve": None, "bc_MPS": "finite", **couplings})
    vectors = [core.ravel() for core in start]
    x = tenpy.MPS.from_product_state(model.lat.mps_sites(), vectors, unit_cell_width=len(start))
    truncation = {"chi_max": rank, "svd_min": 1e-8}
    options = {"dt": step, "N_steps": round(end / step), "order": order, "max_trunc_err": 1}
    tenpy.TEBDEngine(x, model, {**options, "max_delta_t": end, "trunc_params": truncation}).run()
    return [x.get_B(k).transpose(["vL", "p", "vR"]).to_ndarray() for k in range(len(start))]
