"""
The heat equation by implicit steps
===================================

Two Gaussian hot spots spread by ∂u/∂t = Δu in eight dimensions, on a grid of 127⁸ points. A
Crank–Nicolson step solves (M + τ/2 K) u′ = (M − τ/2 K) u, with the mass matrix M and the stiffness
matrix K. The walls are far away, so the heat kernel gives the exact solution.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import ALSSolver, TensorTrain
from tensorfit.plotting import plot_slice
from tensorfit.problems import Axis, Box

d, steps, duration = 8, 20, 0.5
box = Box([Axis.uniform(-8, 8, 127)] * d)
centres = np.zeros((2, d))
centres[:, :2] = [[-2, -1], [2, 1]]


def exact(t):
    variance = 1 + 2 * t
    return sum(
        TensorTrain.rank_one(
            [
                np.exp(-((x - c) ** 2) / (2 * variance)) / variance**0.5
                for x, c in zip(box.points, centre)
            ]
        )
        for centre in centres
    )


# %%
# Build the operator once: what the solver learns about it is kept for the later steps. With
# ``warm_start=True`` each step starts from the last. The product with an operator multiplies the
# ranks, so round it.

tau = duration / steps
implicit = box.reaction() + tau / 2 * box.diffusion()
explicit = box.reaction() - tau / 2 * box.diffusion()
solver = ALSSolver(tol=1e-6, warm_start=True)

u, times, errors, ranks = exact(0), tau * np.arange(1, steps + 1), [], []
for t in times:
    u = solver.fit(implicit, (explicit @ u).round(1e-8)).solution_
    errors.append((u - exact(t)).norm() / exact(t).norm())
    ranks.append(max(u.ranks))

print(f"largest relative error: {max(errors):.1e}")
assert max(errors) < 5e-3

# %%
# The plane through both hot spots.

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, t, tensor in zip(axes, [0, duration], [exact(0), u]):
    plot_slice(tensor, grids=box.points, ax=ax, cmap="inferno")
    ax.set(title=f"t = {t}", xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    figure.axes[-1].set_ylabel("u")

# %%
# The error is that of the grid and the time step; the solver's is far smaller.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(times, errors, "o-", markersize=4)
left.set(xlabel="t", ylabel="relative error", ylim=(0, None))
right.plot(times, ranks, "o-", markersize=4)
right.set(xlabel="t", ylabel="largest rank", ylim=(0, max(ranks) + 1))
right.locator_params(axis="y", integer=True)
plt.show()
