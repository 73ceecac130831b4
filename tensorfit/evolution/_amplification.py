"""The errors of the outputs, once the equation has had time to amplify those of the steps.

1. A unitary flow keeps every error as it is, and X its norm.
2. A Markov generator lets no error grow in the sum of its moduli. Its errors count as constant, and
   that will do unless the norm of X falls far.
3. Under a Kronecker sum, every error decays at least at the lowest rate of its Hermitian part.
4. Where those bounds are too high, or for any other A, a `Perturbation` measures what becomes of
   a random error.
5. After splitting under a constant A, `growth` measures that in a cheaper way.

An error need not be random: what a step drops may be all that there was in a direction that grows.
So the measured amplification is raised towards the worst that the eigenvalues allow. Far from
normal they say nothing, and `worst_error` measures the worst case by the adjoint equation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import ABOVE_NOISE
from ..kernels._backend import load_kernels
from ..local._operator_core import operator_cores
from ..operators._dense_tables import parts
from ..preconditioners._exact_sum import is_kronecker_sum, least_numerical_value, mass_contrast
from ._equation import Equation
from ._growth import growth
from ._integrator import Integrator, StepError
from ._invariants import is_markov
from ._perturbation import Perturbation, dropped_tails
from ._sensitivity import worst_error
from ._splitting import COHERENCE, Splitting

# An error is taken to differ from X in this many modes, and to be amplified at most so many times
# more than a random one. Without these limits, any X that spreads in many modes would be suspect.
_ERROR_MODES = 4
_ALIGNMENT = 300
# The errors of the steps are taken to do this share of the worst that they could.
_WORST_SHARE = 1 / 3
# The bound for a sum holds in the norm of M, which stands for the plain one up to this contrast.
_EVEN_MASS = 4


def _log_shares(logs: Sequence[Array], steps: Sequence[StepError]) -> Array:
    """From the logarithms of errors at each step's outputs and end: those over X at the outputs."""
    return np.concatenate([(own - error.log_norms)[:-1] for own, error in zip(logs, steps)])


def _at_rates(
    steps: Sequence[StepError], rates: Sequence[float], own: Array, share: float
) -> Array:
    """The errors of the outputs, if each step lets all errors so far decay at its one rate.

    That amplifies the `own` errors by a product over all modes. An error meets a `share` of them.
    """
    logs = [np.array([-math.inf])]
    for error, rate in zip(steps, rates):
        times = error.step.length * np.append(error.step.outputs, 1.0)
        logs.append(np.logaddexp(logs[-1][-1], error.log_size) - rate * times)
    gains = np.maximum(_log_shares(logs[1:], steps) - np.log(own), 0)
    return np.exp(np.minimum(np.log(own) + share * gains, 0))


def _rate_of_a_sum(equation: Equation) -> float | None:
    """The rate at which errors decay at least, if A is one constant Kronecker sum with M."""
    if len(equation.operators) > 1 or not equation.rates.is_constant or not equation.mass.hermitian:
        return None
    kernels = load_kernels(equation.dtype)
    operator, mass = (
        operator_cores(parts(a.tables), kernels) for a in (*equation.operators, equation.mass)
    )
    if not is_kronecker_sum(operator, mass) or mass_contrast(mass) > _EVEN_MASS:
        return None
    return equation.rates.survey.item() * least_numerical_value(operator, mass)


def _alignment(
    integrator: Integrator, perturbation: Perturbation, own: float, typical: float, share: float
) -> float:
    """The factor by which the adjoint equation puts the largest error above the `typical` one.

    As in `_at_rates`, the `own` error meets a `share` of the modes that amplify it.
    """
    if typical >= 1:
        # X is wrong already, and may be zero.
        return 1.0
    unamplified = math.log(_WORST_SHARE * own / typical)
    most = (math.log(_ALIGNMENT) - unamplified) / share
    gain = worst_error(integrator, perturbation, math.log(own) + most) - math.log(own)
    return math.exp(unamplified + share * min(gain, most))


def amplified_errors(integrator: Integrator, enough: float) -> Array:
    """An estimate for each output of a finished integration. A bound below `enough` will do."""
    equation, steps = integrator.equation, integrator.step_errors
    errors = np.array(integrator.errors)
    if not steps or not equation.rates.survey.any():
        return errors
    # The other outputs are the start, or zero.
    outputs = np.concatenate([error.first + np.arange(len(error.step.outputs)) for error in steps])
    own = errors[outputs]
    tails = dropped_tails(integrator)
    share = 1.0 if tails else min(_ERROR_MODES / len(equation.shape), 1)
    if isinstance(integrator, Splitting) and equation.rates.is_constant:
        least, log = growth(integrator, tails) or (0.0, 700.0)
        raised = [error._replace(log_size=error.log_size + log) for error in steps]
        # Errors that all feed one growing direction are not orthogonal, and add up in full.
        gain = np.maximum(_at_rates(raised, [least] * len(steps), own, share) - own, 0)
        errors[outputs] = np.minimum(own + gain / COHERENCE, 1)
        return errors

    if is_markov(integrator.problem.equation):
        # What stays constant is lost only if it is below the accuracy at the end of its step.
        at_ends = [
            error._replace(log_size=error.log_size - error.step.shift.real * error.step.length)
            for error in steps
        ]
        errors[outputs] = _at_rates(at_ends, [0.0] * len(steps), own, share)
        if errors.max() <= enough:
            return errors

    if (rate := _rate_of_a_sum(equation)) is not None:
        errors[outputs] = _at_rates(steps, [rate] * len(steps), own, share)
        if errors.max() <= enough:
            return errors

    perturbation = Perturbation(integrator, tails)
    measured = _log_shares(list(map(perturbation.follow, steps)), steps)
    typical = np.maximum(own, np.exp(np.minimum(measured, 0)))
    # At the rounding level nothing is dropped, and the errors are random.
    if integrator.tol <= max(ABOVE_NOISE, integrator.rounding_error):
        errors[outputs] = np.minimum(typical, 1)
        return errors

    rates = perturbation.rates
    if equation.rates.is_constant:
        rates = [min(rates)] * len(rates)
    by_rates = _at_rates(steps, rates, own, share)
    by_adjoint = typical * _alignment(integrator, perturbation, own.max(), typical.max(), share)
    worst = np.clip(np.maximum(by_rates, by_adjoint), typical, _ALIGNMENT * typical)
    errors[outputs] = np.minimum(worst, 1)
    return errors
