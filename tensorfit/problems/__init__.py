"""Model problems, and building blocks for your own."""

from ._axis import Axis
from ._box import Box
from ._models import anisotropic_diffusion, laplace, newton_potential, random_rhs

__all__ = ["Axis", "Box", "anisotropic_diffusion", "laplace", "newton_potential", "random_rhs"]
