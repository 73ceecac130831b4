"""Model problems, and building blocks for your own."""

from ._models import anisotropic_diffusion, laplace, newton_potential, random_rhs

__all__ = ["anisotropic_diffusion", "laplace", "newton_potential", "random_rhs"]
