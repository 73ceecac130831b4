"""
A parameter sweep
=================

A reactant diffuses into a cubic catalyst pellet and is used up there: Δc = φ² c, with c = 1 on the
surface. The mean of c is the pellet's effectiveness. It falls as the Thiele modulus φ grows and the
reaction retreats into a thin layer. :func:`~tensorfit.solve_many` solves for all φ in one call.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import solve_many
from tensorfit.problems import Axis, Box

# %%
# The deficit u = 1 − c obeys −Δu + φ² u = φ², and is zero on the surface. The mesh is graded to
# resolve the layer. With ``n_jobs=-1`` all cores work, which pays for longer solves than these.

nodes = np.sin(np.linspace(0, np.pi / 2, 201)) ** 2
box = Box([Axis(nodes)] * 3)
moduli = np.geomspace(1, 100, 13)
pairs = [(box.diffusion() + box.reaction(phi**2), box.source(phi**2)) for phi in moduli]
solutions = solve_many(pairs, tol=1e-6, n_jobs=1)
effectiveness = np.array([1 - u.sum(weights=box.weights) for u in solutions])

# %%
# Separation of variables gives the exact value: a Fourier series in two coordinates, and the closed
# form for a slab in the third.


def exact(phi):
    rates = (np.pi * np.arange(1, 1000, 2)) ** 2
    squares = phi**2 + np.add.outer(rates, rates)
    slab = 1 - np.tanh(np.sqrt(squares) / 2) / (np.sqrt(squares) / 2)
    return 1 - phi**2 * np.sum(np.outer(8 / rates, 8 / rates) * slab / squares)


error = np.abs(effectiveness / [exact(phi) for phi in moduli] - 1).max()
print(f"largest relative error: {error:.1e}")
assert error < 5e-3

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
fine = np.geomspace(1, 100, 60)
left.loglog(fine, [exact(phi) for phi in fine], label="series")
left.loglog(moduli, effectiveness, "o", label="solve_many")
left.set(xlabel="Thiele modulus φ", ylabel="effectiveness")
left.legend()
middle = box.mode_sizes[0] // 2
for phi, u in zip(moduli[::3], solutions[::3]):
    right.plot(box.points[0], 1 - u[:, middle, middle].to_dense(), label=f"φ = {phi:.3g}")
right.set(xlabel="x, on a line through the centre", ylabel="concentration c")
right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.show()
