"""Solve linear systems with tensor product structure in the tensor train and Tucker formats."""

from sklearn.exceptions import ConvergenceWarning

from . import interop, manifolds, plotting, problems, stats
from .estimators._als import ALSSolver
from .estimators._completion import TensorCompletion
from .estimators._eigen import EigenSolver, eigenpairs
from .estimators._evolution import EvolutionSolver, evolve
from .estimators._many import SolveManyError, solve_many
from .estimators._matrix_equations import solve_lyapunov, solve_sylvester
from .estimators._newton import TTNewtonSolver, TuckerNewtonSolver
from .estimators._progress import EvolutionProgress, Progress
from .estimators._regressor import TTRegressor
from .estimators._richardson import RiemannianRichardson
from .estimators._sectors import conserved_charges
from .estimators._solve import solve
from .estimators._steady import steady_state
from .formats._train import TensorTrain
from .formats._tucker import TuckerTensor
from .io import load, save
from .kernels._backend import compile_kernels
from .operators._constructors import DiagonalOperator, KroneckerProduct, KroneckerSum, identity
from .operators._fields import block, stack
from .operators._kron import kron, outer
from .operators._operator import TTOperator
from .operators._residual import relative_residual
from .runs._reasons import StopReason

__version__ = "0.1.0"

__all__ = [
    "ALSSolver",
    "ConvergenceWarning",
    "DiagonalOperator",
    "EigenSolver",
    "EvolutionProgress",
    "EvolutionSolver",
    "KroneckerProduct",
    "KroneckerSum",
    "Progress",
    "RiemannianRichardson",
    "SolveManyError",
    "StopReason",
    "TTNewtonSolver",
    "TTOperator",
    "TTRegressor",
    "TensorCompletion",
    "TensorTrain",
    "TuckerNewtonSolver",
    "TuckerTensor",
    "block",
    "compile_kernels",
    "conserved_charges",
    "eigenpairs",
    "evolve",
    "identity",
    "interop",
    "kron",
    "load",
    "manifolds",
    "outer",
    "plotting",
    "problems",
    "relative_residual",
    "save",
    "solve",
    "solve_lyapunov",
    "solve_many",
    "solve_sylvester",
    "stack",
    "stats",
    "steady_state",
]
