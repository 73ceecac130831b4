"""Model problems, and building blocks for your own."""

from ._axis import Axis
from ._box import Box
from ._field_kinetics import linear_cascade, signalling_cascade, toggle_switch
from ._field_parametric import cookies, karhunen_loeve
from ._field_polymer import bead_spring
from ._field_quantized import quantized_laplace, quantized_tridiagonal
from ._field_quantum import coupled_oscillators, heisenberg_chain, ising_chain, lindblad_chain
from ._models import anisotropic_diffusion, laplace, newton_potential, random_rhs
from ._quantized import QuantizedBox

__all__ = [
    "Axis",
    "Box",
    "QuantizedBox",
    "anisotropic_diffusion",
    "bead_spring",
    "cookies",
    "coupled_oscillators",
    "heisenberg_chain",
    "ising_chain",
    "karhunen_loeve",
    "laplace",
    "lindblad_chain",
    "linear_cascade",
    "newton_potential",
    "quantized_laplace",
    "quantized_tridiagonal",
    "random_rhs",
    "signalling_cascade",
    "toggle_switch",
]
