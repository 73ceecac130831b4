"""The worst error by the adjoint equation, against the norms of dense propagators."""

import numpy as np
import pytest
import scipy.integrate

from tensorfit import KroneckerProduct, KroneckerSum, TensorTrain, evolve
from tensorfit.evolution import _amplification
from tensorfit.evolution._sensitivity import worst_error


def propagator(matrix, start, end):
    """E(end, start) for X' + matrix(t) X = 0."""
    unit = np.eye(len(matrix(0)), dtype=complex)

    def slope(t, entries):
        return -(matrix(t) @ entries.reshape(unit.shape)).ravel()

    flow = scipy.integrate.solve_ivp(slope, (start, end), unit.ravel(), rtol=1e-7, atol=1e-10)
    return flow.y[:, -1].reshape(unit.shape)


def share_of_the_worst(drive, rng, monkeypatch):
    """The result of `worst_error` over the same sum with the norms of dense propagators."""
    shape = 3, 4, 2
    decay = KroneckerSum([np.diag(rng.uniform(2, 4, n)) for n in shape])
    shifts = [np.eye(n, k=1) for n in shape]
    # The transpose would amplify other errors, and the drive run backwards those of other steps.
    transport = -8 * KroneckerSum(shifts) + KroneckerProduct(shifts)
    steady, driven = decay.to_dense(), transport.to_dense()
    found = []

    def watched(integrator, perturbation, most):
        found.append((integrator.step_errors, worst_error(integrator, perturbation, np.inf)))
        return -np.inf

    def gain(start):
        whole = propagator(lambda t: steady + (drive(t) if drive else 1) * driven, start, 1)
        return np.linalg.norm(whole, 2)

    monkeypatch.setattr(_amplification, "worst_error", watched)
    operator = [decay, (drive, transport) if drive else transport]
    x0 = TensorTrain.rank_one([np.ones(n) for n in shape])
    (x,) = evolve(operator, x0, [1], method="collocation", random_state=rng)

    errors, measured = found[0]
    exact = 0.0
    for step, log_size, *_ in errors:
        late = gain(step.start + step.length) * np.exp(-step.shift.real * step.length)
        exact += np.exp(log_size) * max(gain(step.start), late)
    return np.exp(measured) * x.norm() / exact


@pytest.mark.parametrize("drive", [None, lambda t: 3 * t**2, lambda t: 2 * t * np.exp(1j * t)])
def test_the_worst_error_is_near_that_of_the_norms_of_the_propagators(drive, rng, monkeypatch):
    # One step of the power method gives a lower bound: below one half in one draw out of ten.
    assert 0.5 < max(share_of_the_worst(drive, rng, monkeypatch) for _ in range(4)) < 1.1
