"""What a fit to samples needs to know of its kind of data.

The cost is ½ ‖X at the samples − y‖² + ½ ⟨X, R X⟩. R comes from a Gaussian prior on X, and is
proportional to the variance of the noise. So exact data are fitted exactly, and what noisy data
leave open stays small. The prior and the noise are measured from the fit itself, before each step,
by the rule of MacKay, "Bayesian interpolation" (1992): the prior variance of a group of parameters
is their energy over the number of them that the samples determine.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._checks import Array
from ..descent._loop import Step
from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..manifolds._geometry import Point
from ._design import Samples
from ._jacobian import Misfit


class Data(NamedTuple):
    """What the user has given: one input per mode, and `roots` and `values` as in `Samples`."""

    inputs: list[Any]
    roots: Array
    values: Array


class Improvement(NamedTuple):
    """The result of a step.

    `determined[μ][k]` is the number of parameters that the samples, and not the prior, determine
    in the basis vector k of mode μ: the sum there of the diagonal of (JᴴJ + R)⁻¹ JᴴJ.
    """

    misfit: Misfit
    step: Step
    determined: list[Array]


class Model(Protocol):
    """A prior, the coordinates of the tensor that is fitted, and the steps that suit them."""

    def sampled(self, data: Data) -> Samples:
        """The samples in these coordinates."""

    def solution(self, point: Any) -> Tensor:
        """The tensor in the user's coordinates."""

    def improved(self, misfit: Any, expired: Callable[[], bool]) -> Improvement:
        """One step at fixed ranks."""

    def retuned(self, misfit: Any, determined: list[Array], noise: float) -> tuple[Model, Point]:
        """The prior that the fit suggests for noise of this variance, and the point under it."""

    def grown(
        self, fit: Any, held: Any, limits: Ranks, idle_rounds: int, rng: np.random.Generator
    ) -> Point:
        """A point of higher ranks, after so many rounds that did not help the held-out samples."""
