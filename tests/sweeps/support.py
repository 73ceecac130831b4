"""Local problems with their dense truth, and a way to count the work of a solve."""

from typing import NamedTuple
from unittest import mock

import numpy as np
from hypothesis import strategies as st

from tensorfit import ALSSolver, TensorTrain
from tensorfit.formats._cores import left_matrix, mirror, orthogonalize
from tensorfit.kernels._backend import load_kernels
from tensorfit.linear._galerkin import Galerkin
from tensorfit.local._operator import LocalOperator
from tensorfit.local._operator_core import operator_cores
from tensorfit.local._site import Site
from tensorfit.sweeps._alternation import Sweep, Update

from .. import strategies
from ..estimators.support import quiet_fit

FIRST_SEED = 0


class Local(NamedTuple):
    site: Site
    operator: LocalOperator
    core: np.ndarray
    # The tensors, as columns, that the entries of the core stand for.
    basis: np.ndarray


class Recorder:
    """An updater that changes nothing, and keeps what it is shown."""

    def __init__(self):
        self.visits = []

    def update(self, site, core):
        self.visits.append((site, core))
        return Update(core, 0.0)


def frame(bond):
    cores = []
    while bond.before is not None:
        cores.insert(0, bond.frame)
        bond = bond.before
    return cores


def local_problems(operator, x, as_tables=False):
    """The `Local` of each mode, in a pass from the first mode to the last."""
    kernels = load_kernels(np.result_type(operator.dtype, x.dtype))
    parts = operator._tables if as_tables else operator._parts
    cores = orthogonalize(mirror(x._slices))[0].cores
    rng = np.random.default_rng(0)
    sweep = Sweep(kernels, [operator_cores(parts, kernels)], [], cores, True, None, rng)
    sweep.run(recorder := Recorder())
    problems = []
    for site, core in recorder.visits:
        left = left_matrix(frame(site.left))
        sizes = [len(each) for each in frame(site.right)]
        right = left_matrix(frame(site.right)).reshape(*sizes, -1)
        right = right.transpose(*reversed(range(len(sizes))), len(sizes))
        right = right.reshape(-1, core.shape[2])
        basis = np.einsum("ap,ij,bq->aibjpq", left, np.eye(len(core)), right)
        problems.append(Local(site, site.operator, core, basis.reshape(-1, core.size)))
    return problems


@st.composite
def systems(draw):
    """Any operator with its matrix, and a train of the same shape."""
    shape = draw(strategies.shapes())
    return *draw(strategies.operators(shape)), draw(strategies.tensors("tt", shape))


def ones(operator):
    return TensorTrain.ones(operator.mode_sizes)


class Work(NamedTuple):
    """Means over some seeds. `spent` is the solver's own count, which covers all its methods."""

    converged: bool
    sweeps: float
    steps: float
    rank: float
    spent: float
    residual: float


def work(operator, rhs, tol, x0=None, seeds=2, **options):
    """The work of ALS on a system."""
    fits, counts = [], []
    run = Galerkin.run_pass

    def counted(self):
        before, estimate = self.spent, run(self)
        counts[-1] += self.spent - before
        return estimate

    with mock.patch.object(Galerkin, "run_pass", counted):
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            counts.append(0.0)
            solver = ALSSolver(tol=tol, random_state=seed, **{"max_iter": 40, **options})
            fits.append(quiet_fit(solver, operator, rhs, x0))
    return Work(
        all(fit.converged_ for fit in fits),
        np.mean([fit.n_iter_ for fit in fits]),
        np.mean([fit.history_["inner_iterations"].sum() for fit in fits]),
        np.mean([fit.history_["rank"].max() for fit in fits]),
        np.mean(counts),
        np.mean([fit.residual_ for fit in fits]),
    )
