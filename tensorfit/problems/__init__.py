"""Model problems, and building blocks for your own."""

from ._axis import Axis
from ._box import Box
from ._lindblad import lindbladian
from ._master_equation import master_equation
from ._models import anisotropic_diffusion, laplace, newton_potential, random_rhs
from ._parametric import cookies, karhunen_loeve
from ._particles import boson, jordan_wigner, spin
from ._polymer import bead_spring
from ._quantized import QuantizedBox
from ._quantized_stencils import quantized_laplace, quantized_tridiagonal
from ._quantum_models import coupled_oscillators, heisenberg_chain, ising_chain, lindblad_chain
from ._reaction_networks import linear_cascade, signalling_cascade, toggle_switch

__all__ = [
    "Axis",
    "Box",
    "QuantizedBox",
    "anisotropic_diffusion",
    "bead_spring",
    "boson",
    "cookies",
    "coupled_oscillators",
    "heisenberg_chain",
    "ising_chain",
    "jordan_wigner",
    "karhunen_loeve",
    "laplace",
    "lindblad_chain",
    "lindbladian",
    "linear_cascade",
    "master_equation",
    "newton_potential",
    "quantized_laplace",
    "quantized_tridiagonal",
    "random_rhs",
    "signalling_cascade",
    "spin",
    "toggle_switch",
]
