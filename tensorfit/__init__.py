"""Solve linear systems with tensor product structure in the tensor train and Tucker formats."""

from . import manifolds, problems
from .estimators._als import ALSSolver
from .estimators._newton import TTNewtonSolver, TuckerNewtonSolver
from .estimators._progress import Progress
from .estimators._richardson import RiemannianRichardson
from .estimators._solve import solve
from .formats._train import TensorTrain
from .formats._tucker import TuckerTensor
from .iterations._stopping import StopReason
from .operators._constructors import DiagonalOperator, KroneckerProduct, KroneckerSum, identity
from .operators._operator import TTOperator
from .operators._residual import relative_residual

__version__ = "0.1.0"

__all__ = [
    "ALSSolver",
    "DiagonalOperator",
    "KroneckerProduct",
    "KroneckerSum",
    "Progress",
    "RiemannianRichardson",
    "StopReason",
    "TTNewtonSolver",
    "TTOperator",
    "TensorTrain",
    "TuckerNewtonSolver",
    "TuckerTensor",
    "identity",
    "manifolds",
    "problems",
    "relative_residual",
    "solve",
]
