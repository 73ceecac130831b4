"""
A multiscale coefficient on 2⁴⁰ cells
=====================================

−(a u′)′ = 1 with u(0) = u′(1) = 0, where a = 1 / (2 + cos kx) has half a million periods in (0, 1).
Nothing is homogenized: each period has two million cells. The solution is known,

u = x (2 − x) + [(1 − x) sin kx + (1 − cos kx) / k] / k.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import solve
from tensorfit.problems import QuantizedBox

k = 2**20 * np.pi


def smooth(x):
    """The solution of the homogenized problem."""
    return x * (2 - x)


def ripple(x):
    """What the oscillation adds to it."""
    return ((1 - x) * np.sin(k * x) + (1 - np.cos(k * x)) / k) / k


def solution(levels):
    """The function u, computed on 2^levels cells."""
    box = QuantizedBox(levels, ends=("dirichlet", "neumann"))
    operator, rhs = box.system(diffusion=lambda p: 1 / (2 + np.cos(k * p[:, 0])), source=1)
    w = solve(operator, rhs, tol=1e-8)
    return lambda x: box.evaluate(w, x[:, None])


# %%
# The ripple has the size 3e-7. It appears from 22 levels on, where the cells resolve a period.

x = np.random.default_rng(0).random(2000)
solutions = {levels: solution(levels) for levels in (20, 22, 24, 26, 28, 32, 40)}
errors = [np.abs(u(x) - smooth(x) - ripple(x)).max() for u in solutions.values()]
print(f"largest error on 2^40 cells: {errors[-1]:.1e}")
assert errors[-1] < 2e-8

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
u, x = solutions[40], np.linspace(0, 1, 200)
left.plot(x, u(x))
left.set(xlabel="x", ylabel="u", title="The solution")

offsets = np.linspace(0, 6 * np.pi / k, 200)
x = 0.25 + offsets
middle.plot(offsets * 1e6, (u(x) - smooth(x)) * 1e7, label="computed")
middle.plot(offsets[::5] * 1e6, ripple(x[::5]) * 1e7, "k.", label="exact")
middle.set(xlabel="(x − 0.25) · 10⁶", ylabel="(u − x (2 − x)) · 10⁷", title="Three periods")
middle.set_ylim(-2.6, 3.6)
middle.legend(loc="upper center", ncols=2)

right.semilogy(list(solutions), errors, "o-")
right.set(xlabel="levels", ylabel="largest error", title="Refinement")
plt.show()
