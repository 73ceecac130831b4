"""The manifolds of TT and Tucker tensors of fixed rank, as pure functions.

Every function takes the point first and works in both formats. The cost is
f(X) = ½⟨X, A X⟩ − Re⟨X, F⟩, and P is the orthogonal projector onto the tangent space. Points,
tangent vectors, A and F may each be real or complex; the metric is Re⟨·, ·⟩.

Examples
--------
One step of Riemannian gradient descent lowers the cost:

>>> from tensorfit import TensorTrain, manifolds, problems
>>> operator = problems.laplace(d=3, n=6)
>>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
>>> point = manifolds.from_tensor(TensorTrain.random(rhs.shape, rank=2, random_state=0))
>>> gradient = manifolds.gradient(point, operator, rhs)
>>> image = manifolds.hessian_product(point, operator, gradient)
>>> step = gradient.norm() ** 2 / manifolds.inner(point, gradient, image)
>>> moved = manifolds.retract(point, -step * gradient)
>>> manifolds.cost(moved, operator, rhs) < manifolds.cost(point, operator, rhs)
True
"""

from ._functions import (
    cost,
    embed,
    from_tensor,
    gradient,
    hessian_product,
    inner,
    project,
    retract,
    to_tensor,
    transport,
)
from ._tangent import Tangent

__all__ = [
    "Tangent",
    "cost",
    "embed",
    "from_tensor",
    "gradient",
    "hessian_product",
    "inner",
    "project",
    "retract",
    "to_tensor",
    "transport",
]
