"""
A solver of your own
====================

Riemannian conjugate gradients, written with :mod:`tensorfit.manifolds` alone. Those functions take
points of either format, so the same lines solve in the TT and in the Tucker format. There is no
preconditioner, so the mesh is coarse.
"""

import matplotlib.pyplot as plt

from tensorfit import TensorTrain, TuckerTensor, manifolds, problems


def minimize(operator, rhs, start, conjugate=True, tol=1e-9, max_iter=300):
    """The last iterate, and the norms of the gradients relative to that of rhs."""
    point = manifolds.from_tensor(start)
    gradient = manifolds.gradient(point, operator, rhs)
    direction, scale = -gradient, rhs.norm()
    norms = [gradient.norm() / scale]
    while norms[-1] > tol and len(norms) <= max_iter:
        # The step that is exact on the tangent space.
        image = manifolds.hessian_product(point, operator, direction)
        slope = manifolds.inner(point, gradient, direction)
        step = -slope / manifolds.inner(point, direction, image)
        previous, point = point, manifolds.retract(point, step * direction)

        # Tangent vectors at different points can be combined only after a transport.
        old, gradient = gradient, manifolds.gradient(point, operator, rhs)
        if conjugate:
            change = gradient - manifolds.transport(previous, old, point)
            beta = max(manifolds.inner(point, gradient, change) / old.norm() ** 2, 0)
            direction = beta * manifolds.transport(previous, direction, point) - gradient
        else:
            direction = -gradient
        norms.append(gradient.norm() / scale)
    return manifolds.to_tensor(point), norms


# %%
# The right-hand side comes from a known tensor of rank 3, which the solver must find again.

operator = problems.anisotropic_diffusion(d=4, n=20)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, kind in zip(axes, [TensorTrain, TuckerTensor]):
    exact = kind.random(operator.mode_sizes, rank=3, random_state=1)
    start = kind.random(operator.mode_sizes, rank=3, random_state=2)
    rhs = operator @ exact

    solution, norms = minimize(operator, rhs, start)
    error = (solution - exact).norm() / exact.norm()
    print(f"{kind.__name__}: relative error {error:.1e}")
    assert error < 1e-7

    ax.semilogy(norms, label="conjugate gradients")
    ax.semilogy(minimize(operator, rhs, start, conjugate=False)[1], label="steepest descent")
    ax.set(title=kind.__name__, xlabel="iteration", ylabel="relative norm of the gradient")
    ax.legend()
plt.show()
