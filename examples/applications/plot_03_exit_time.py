"""
The mean exit time of a diffusion
=================================

A particle moves by dX = b(X) dt + √2 dW in the cube (−1, 1)¹⁰. A spring pulls it to the centre,
and a wind blows along the first coordinate. Its mean time T(x) to reach the boundary from x solves

    −ΔT − b · ∇T = 1, with T = 0 on the boundary.

The drift makes the system non-symmetric, which :func:`~tensorfit.solve` accepts. One solve gives T
at all 99¹⁰ starting points; a Monte Carlo simulation checks seven of them.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import solve
from tensorfit.problems import Axis, Box

d, n, spring = 10, 99, 2.0
wind = np.zeros(d)
wind[0] = 4.0

box = Box([Axis.uniform(-1, 1, n)] * d)
drift = box.drift([lambda x, w=w: w - spring * x for w in wind])
exit_time = solve(box.diffusion() - drift, box.source(1), tol=1e-5)
print(exit_time)

# T along the first axis, with the other coordinates at 0.
profile = exit_time[(slice(None), *[n // 2] * (d - 1))].to_dense()

# %%
# Euler–Maruyama steps miss the excursions between two steps. Moving the walls inwards by 0.5826
# standard deviations of a step removes that bias to first order.


def simulate(first, paths, rng, dt=5e-4):
    """The exit times of paths that start at (first, 0, ..., 0)."""
    x, deviation = np.zeros((paths, d)), np.sqrt(2 * dt)
    x[:, 0] = first
    times, t = [], 0.0
    while len(x):
        x += (wind - spring * x) * dt + deviation * rng.standard_normal(x.shape)
        t += dt
        inside = np.abs(x).max(axis=1) < 1 - 0.5826 * deviation
        times += [t] * np.count_nonzero(~inside)
        x = x[inside]
    return np.array(times)


rng, paths = np.random.default_rng(0), 4000
grid, checked = box.points[0], np.linspace(7, n - 8, 7).astype(int)
samples = np.array([simulate(first, paths, rng) for first in grid[checked]])
means, errors = samples.mean(axis=1), samples.std(axis=1) / np.sqrt(paths)
assert np.all(np.abs(profile[checked] - means) < 4 * errors)

ax = plt.subplots(layout="constrained")[1]
ax.plot(grid, profile, label="tensor train")
label = f"Monte Carlo, {paths} paths, ± 2 standard errors"
ax.errorbar(grid[checked], means, 2 * errors, fmt="o", markersize=4, capsize=4, label=label)
ax.set(xlabel="$x_1$ at the start; the other coordinates are 0", ylabel="mean exit time")
ax.set(title=f"Exit from a cube in {d} dimensions", ylim=(0, None))
ax.legend(loc="lower center")
plt.show()
