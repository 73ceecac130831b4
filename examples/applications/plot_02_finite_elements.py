"""
Finite elements on a graded mesh
================================

Multilinear elements for −Δu = 1 in the six-dimensional unit cube, with u = 0 on its faces. The
operator is put together from 1D stiffness and mass matrices, which could come from any finite
element or spline code. The mean of u is known, and its error must fall as h².
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

from tensorfit import KroneckerSum, TensorTrain, solve
from tensorfit.plotting import plot_slice
from tensorfit.problems import Axis

d = 6


def poisson(nodes):
    """The solution on this mesh, its grids and its mean."""
    axis = Axis(nodes, method="elements")
    operator = KroneckerSum([axis.stiffness()] * d, mass=[axis.mass()] * d)
    # The load vector holds the integrals of the hat functions.
    load = TensorTrain.rank_one([axis.weights] * d)
    u = solve(operator, load, tol=1e-6)
    return u, [axis.points] * d, u.inner(load)


# %%
# The exact mean is ∫ q(t)ᵈ dt over t > 0, where q(t) is the heat left in a rod that starts at
# temperature 1: a Fourier series.

rates = (np.pi * np.arange(1, 20_000, 2)) ** 2
exact = quad(lambda t: np.sum(8 / rates * np.exp(-rates * t)) ** d, 0, 1, epsabs=1e-12)[0]

cells = np.array([8, 16, 32, 64, 128])
meshes = {"uniform": lambda s: s, "graded towards the faces": lambda s: np.sin(np.pi / 2 * s) ** 2}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for label, mesh in meshes.items():
    errors = []
    for count in cells:
        u, grids, mean = poisson(mesh(np.linspace(0, 1, count + 1)))
        errors.append(abs(mean / exact - 1))
    order = np.log2(errors[-2] / errors[-1])
    print(f"{label}: mean {mean:.7f} (exact {exact:.7f}), order {order:.2f}")
    assert errors[-1] < 2e-3
    assert 1.8 < order < 2.2
    left.loglog(cells, errors, "o-", label=label)

left.loglog(cells, errors[0] / 2 * (cells[0] / cells) ** 2, "k:", label="slope −2")
left.set(xlabel="cells per mode", ylabel="relative error of the mean")
left.set_xticks(cells, labels=cells)
left.set_xticks([], minor=True)
left.legend()
plot_slice(u, grids=grids, ax=right)
right.set(title="A plane through the centre", xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
figure.axes[-1].set_ylabel("u")
plt.show()
