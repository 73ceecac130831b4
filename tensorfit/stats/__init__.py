"""The numbers to report from a tensor: as a density, as a function, or as a quantum state.

Each function takes a train or a Tucker tensor, real or complex, and passes along its cores a fixed
number of times. All but :func:`marginal` normalize the tensor and the weights themselves, so its
scale does not matter and may lie outside the range of floats.
"""

from ._densities import marginal, moments
from ._samples import sample
from ._schmidt import entropies, schmidt_values
from ._sobol import sobol_indices
from ._states import correlations, expectations

__all__ = [
    "correlations",
    "entropies",
    "expectations",
    "marginal",
    "moments",
    "sample",
    "schmidt_values",
    "sobol_indices",
]
