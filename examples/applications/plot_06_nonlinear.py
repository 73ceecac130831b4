"""
A nonlinear equation by Newton's method
=======================================

The equation −Δu + u³ = f on the unit cube in six dimensions, with u = 0 on the walls, on a grid of
24⁶ points. With K the discrete −Δ, a Newton step solves

    (K + 3 diag(u²)) u′ = f + 2 u³.

The powers are formed by ``multiply``, which rounds as it goes: the exact cube of a train of rank 10
would have rank 1,000.
"""

import time

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import ALSSolver, DiagonalOperator, KroneckerSum, TensorTrain
from tensorfit.plotting import plot_slice

d, n, tol = 6, 24, 1e-5
points = np.arange(1, n + 1) / (n + 1)
second_difference = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
stiffness = KroneckerSum([second_difference] * d)
f = 500 * TensorTrain.ones((n,) * d)

# %%
# The first step, from u = 0, solves the linear equation. A step need not be more accurate than the
# residual that it will leave, which keeps the early ranks low.

solver = ALSSolver(warm_start=True)
jacobian, rhs = stiffness, f
residuals = [1.0]
solving = 0.0
start = time.perf_counter()
for step in range(1, 11):
    solver.set_params(tol=max(0.01 * residuals[-1] ** 2, tol / 3))
    before = time.perf_counter()
    u = solver.fit(jacobian, rhs).solution_
    solving += time.perf_counter() - before

    square = u.multiply(u, tol=tol / 10)
    cube = square.multiply(u, tol=tol / 10)
    residuals.append((stiffness @ u + cube - f).norm() / f.norm())
    print(f"step {step}: residual {residuals[-1]:.1e}, rank {max(u.ranks)}")
    if residuals[-1] <= tol:
        break
    jacobian = stiffness + 3 * DiagonalOperator(square)
    rhs = f + 2 * cube

print(f"share of the time in the solves: {solving / (time.perf_counter() - start):.0%}")
assert residuals[-1] <= tol

# %%
# The cubic term flattens the solution towards f^(1/3) ≈ 7.9 in the middle of the cube.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.semilogy(residuals, "o-", markersize=4)
left.set(xlabel="Newton step", ylabel="‖K u + u³ − f‖ / ‖f‖")
left.locator_params(axis="x", integer=True)
plot_slice(u, grids=[points] * d, ax=right, cmap="inferno")
right.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
plt.show()
