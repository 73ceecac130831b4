"""The public functions on manifolds: they check their arguments and pick the geometry."""

from __future__ import annotations

import math
from typing import Any

from .. import _checks
from .._threads import single_blas_thread
from ..formats._coercion import as_tensor
from ..formats._tensor import Tensor
from ..operators._operator import TTOperator, check_operator
from ..operators._system import plain_system
from ._geometry import Geometry, Point, geometry_of
from ._tangent import Linearization, Tangent


def _geometry(point: Point, *tangents: Tangent, name: str = "point") -> Geometry:
    if not isinstance(point, Point):
        raise TypeError(f"{name} must come from manifolds.from_tensor, got {type(point).__name__}.")
    for tangent in tangents:
        if not isinstance(tangent, Tangent) or tangent.shapes != point.shapes:
            raise ValueError("tangent is no tangent vector at this point; project or transport it.")
    return geometry_of(point)


def _linearize(point: Point, operator: TTOperator, rhs: Any) -> Linearization:
    geometry, shape = _geometry(point), point.tensor.shape
    _checks.same_sizes(shape, "point", check_operator(operator).mode_sizes, "the operator")
    return geometry.linearize(
        point, plain_system(operator._sized(shape), as_tensor(rhs, "rhs", shape))
    )


@single_blas_thread()
def from_tensor(tensor: Tensor) -> Point:
    """The point at a tensor, on the manifold of its format and ranks.

    A point is an opaque, immutable value that holds the orthogonal forms of the tensor. Ranks that
    no tensor of this shape can have are lowered.
    """
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"tensor must be a TensorTrain or TuckerTensor, got {type(tensor).__name__}."
        )
    if 300 < abs(level := tensor.log_norm()) < math.inf:
        raise ValueError(
            f"tensor has the norm exp({level:.0f}), too extreme to be squared safely; rescale it."
        )
    return geometry_of(tensor).from_tensor(tensor)


def to_tensor(point: Point) -> Tensor:
    """The tensor at a point."""
    _geometry(point)
    return point.tensor


@single_blas_thread()
def project(point: Point, tensor: Any) -> Tangent:
    """P Z for a tensor Z in either format, or a dense array."""
    geometry = _geometry(point)
    return geometry.project(point, as_tensor(tensor, "tensor", point.tensor.shape, "the point"))


def embed(point: Point, tangent: Tangent) -> Tensor:
    """A tangent vector as a tensor in the point's format, of twice its rank."""
    return _geometry(point, tangent).embed(point, tangent)


def inner(point: Point, first: Tangent, second: Tangent) -> float:
    """The metric: the real part of the Frobenius inner product of two tangent vectors."""
    _geometry(point, first, second)
    return first._inner(second)


@single_blas_thread()
def retract(point: Point, tangent: Tangent) -> Point:
    """The point at X + ξ truncated to the ranks of X, by the TT-SVD or the HOSVD."""
    return _geometry(point, tangent).retract(point, tangent, 1.0)


@single_blas_thread()
def transport(point: Point, tangent: Tangent, target: Point) -> Tangent:
    """A tangent vector at `point`, projected onto the tangent space at `target`."""
    tensor, geometry = embed(point, tangent), _geometry(target, name="target")
    _checks.same_sizes(target.tensor.shape, "target", tensor.shape, "point")
    return geometry.project(target, tensor)


@single_blas_thread()
def cost(point: Point, operator: TTOperator, rhs: Any) -> float:
    """f(X) = ½⟨X, A X⟩ − Re⟨X, F⟩."""
    return _linearize(point, operator, rhs).cost


@single_blas_thread()
def gradient(point: Point, operator: TTOperator, rhs: Any) -> Tangent:
    """P (A X − F), the Riemannian gradient of f for a Hermitian A, without forming A X."""
    return _linearize(point, operator, rhs).gradient


@single_blas_thread()
def hessian_product(point: Point, operator: TTOperator, tangent: Tangent) -> Tangent:
    """P A ξ: the Riemannian Hessian of f but for its curvature term, which is linear in A X − F."""
    _geometry(point, tangent)
    return _linearize(point, operator, point.tensor).hessian(tangent)
