"""
The heat equation
=================

Two Gaussian hot spots spread by ∂u/∂t = Δu in eight dimensions, on a grid of 127⁸ points.
``box.evolve`` chooses the steps and the ranks. The walls are far away, so the heat kernel gives the
exact solution.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import TensorTrain
from tensorfit.plotting import plot_slice
from tensorfit.problems import Axis, Box

d, duration = 8, 0.5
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
# Twenty output times cost little more than one: they are read from the steps, not stepped to.

times = np.linspace(0, duration, 21)
states = box.evolve(exact(0), times, tol=1e-5)

errors = [(u - exact(t)).norm() / exact(t).norm() for t, u in zip(times, states)]
print(f"largest relative error: {max(errors):.1e}")
assert max(errors) < 5e-3

# %%
# The plane through both hot spots.

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, index in zip(axes, [0, -1]):
    plot_slice(states[index], grids=box.points, ax=ax, cmap="inferno")
    ax.set(title=f"t = {times[index]}", xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    figure.axes[-1].set_ylabel("u")

# %%
# The error is that of the grid; the integrator's is far smaller. Each hot spot stays a product of
# Gaussians, so rounding brings every state back to rank two.

ranks = [max(u.round(1e-4).ranks) for u in states]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(times, errors, "o-", markersize=4)
left.set(xlabel="t", ylabel="relative error", ylim=(0, None))
right.plot(times, ranks, "o-", markersize=4)
right.set(xlabel="t", ylabel="largest rank", ylim=(0, max(ranks) + 1))
right.locator_params(axis="y", integer=True)
plt.show()
