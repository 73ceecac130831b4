"""Exchange tensors and operators with tensorly, teneva, torchTT and MATLAB.

Every conversion copies, gives float64 or complex128, and keeps the order of the modes.
Entry (i₁, …, i_d) is the same on both sides. The other package is imported on first use.
"""

from ._matlab import load_mat, save_mat
from ._teneva import from_teneva, to_teneva
from ._tensorly import from_tensorly, to_tensorly
from ._torchtt import from_torchtt, to_torchtt

__all__ = [
    "from_teneva",
    "from_tensorly",
    "from_torchtt",
    "load_mat",
    "save_mat",
    "to_teneva",
    "to_tensorly",
    "to_torchtt",
]
