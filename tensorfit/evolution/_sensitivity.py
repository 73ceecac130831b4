"""The most that the errors of the steps can do to an output, by the adjoint equation.

Let E(t, s) take X from the time s to t. An error e at s changes X(t) along a unit tensor z by
⟨Λ(s), e⟩, where Λ(s) = E(t, s)ᴴ z. So ‖Λ(s)‖ is the amplification of the worst error. Λ follows the
adjoint equation, backwards from Λ(t) = z.

For z we take the direction that a `Perturbation` has reached. That makes one step of the power
method for the norm of E, whose result depends far less on the draw than the perturbation does.
With a mass M the tensor that is followed is M⁻ᴴ Λ, which has the same rates of growth.
"""

from __future__ import annotations

import math

import numpy as np

from .._linalg import EPSILON
from ..formats import _cores
from ..formats._cores import Cores
from ._integrator import Integrator
from ._perturbation import Perturbation
from ._reduced import Step
from ._rough_flow import LEAST_RANK, RoughFlow, combined


def _topped_up(flow: RoughFlow, log: float, direction: Cores) -> float:
    """Add enough of a direction for Λ to have about the norm exp(`log`). Gives log ‖Λ‖."""
    if not flow.terms:
        flow.terms = [(log, direction)]
    elif (gap := flow.terms[0][0] - log) < 0:
        # With the opposite sign, the two would cancel.
        sign = math.copysign(1, _cores.scaled_inner(flow.terms[0][1], direction)[0].real)
        lacking = log + math.log(-math.expm1(gap)), [sign * direction[0], *direction[1:]]
        flow.terms = [combined([*flow.terms, lacking])]
    return flow.terms[0][0]


def worst_error(integrator: Integrator, perturbation: Perturbation, most: float) -> float:
    """The logarithm of Σ ‖Λ‖ ‖e‖ over the steps, relative to X at the most sensitive output.

    One Λ serves all outputs: each raises it to 1 / ‖X‖, if it has fallen below that. A result
    above `most` may be given as infinite.
    """
    # Faint parts are the perturbation's task. The norm of Λ needs little rank.
    flow = RoughFlow(integrator, perturbation.equation.adjoint(), None, LEAST_RANK)
    # The directions have already outlasted all that changes faster than this.
    flow.longest = perturbation.longest
    total = -math.inf
    for error, direction in zip(integrator.step_errors[::-1], perturbation.directions[::-1]):
        step = error.step
        if direction is None:
            return math.inf
        if len(step.outputs):
            at_end = _topped_up(flow, -error.log_norms[:-1].min(), direction)
        elif flow.terms:
            at_end = flow.terms[0][0]
        else:
            continue
        back = Step(-step.start - step.length, step.length, step.shift.conjugate(), np.zeros(0), 0)
        at_start = flow.cross(back, at_end + math.log(EPSILON), most - error.log_size)[-1]
        # The error is made somewhere within the step, and Λ may be larger at either end.
        gain = max(at_start, at_end - step.shift.real * step.length)
        total = np.logaddexp(total, error.log_size + gain)
        if not flow.terms:
            break
    return total
