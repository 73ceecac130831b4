"""
A parametric PDE on a finite element mesh
=========================================

−div(a ∇u) = 1 on an L-shaped domain with u = 0 on its boundary, where
a(x, y) = 1 + Σ yⱼ ψⱼ(x) depends on eight parameters, each uniform on (−1, 1). scikit-fem assembles
the space matrices. The mesh is one mode of the train and each parameter is another, so one solve
gives u at all 5⁸ = 390,625 Gauss points. Its mean and variance are compared with Monte Carlo.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
import skfem
from skfem.helpers import dot, grad
from skfem.models import unit_load

from tensorfit import TensorTrain, TTOperator, solve, stats

mesh = skfem.MeshTri.init_lshaped().refined(4)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inside = mesh.interior_nodes()


def stiffness(psi):
    """The matrix of ∫ ψ ∇u · ∇v on the interior nodes."""
    form = skfem.BilinearForm(lambda u, v, w: psi(w.x) * dot(grad(u), grad(v)))
    return form.assemble(basis)[inside][:, inside]


def wave(j):
    """ψⱼ. The sizes add up to less than 1, so a is positive."""
    return lambda x: 0.55 / j**2 * np.cos(j * np.pi * x[j % 2] + x[1 - j % 2])


count = 8
mean_matrix = stiffness(lambda x: 1.0)
matrices = [stiffness(wave(j)) for j in range(1, count + 1)]
load = unit_load.assemble(basis)[inside]

# %%
# Collocation: the operator is K₀ ⊗ I + Σ Kⱼ ⊗ diag(y), with diag(y) in mode j. The moments are
# weighted sums over the parameter modes.

y, weights = np.polynomial.legendre.leggauss(5)
terms = [{0: mean_matrix}]
terms += [{0: matrix, j: np.diag(y)} for j, matrix in enumerate(matrices, start=1)]
operator = TTOperator.from_terms([len(inside)] + [len(y)] * count, terms)
u = solve(operator, TensorTrain.rank_one([load] + [np.ones(len(y))] * count), tol=1e-3)
probabilities = [None] + [weights / 2] * count
mean = stats.marginal(u, 0, probabilities).to_dense()
variance = stats.marginal(u.multiply(u, tol=1e-6), 0, probabilities).to_dense() - mean**2

# %%
# Monte Carlo takes one sparse solve per sample, and its error falls as 1 / √samples.

samples = 400
draws = []
for parameters in np.random.default_rng(0).uniform(-1, 1, (samples, count)):
    matrix = mean_matrix + sum(value * part for value, part in zip(parameters, matrices))
    draws.append(scipy.sparse.linalg.spsolve(matrix.tocsc(), load))
draws = np.array(draws)
squares = (draws - draws.mean(axis=0)) ** 2

figure, axes = plt.subplots(2, 2, figsize=(8, 6.6), layout="constrained")
for row, name, exact, values in zip(axes, ("mean", "variance"), (mean, variance), (draws, squares)):
    estimate = values.mean(axis=0)
    standard_error = np.linalg.norm(values.std(axis=0)) / np.sqrt(samples)
    distance = np.linalg.norm(estimate - exact)
    print(
        f"{name}: Monte Carlo differs by {distance / np.linalg.norm(exact):.1%}, "
        f"which is {distance / standard_error:.1f} of its standard errors"
    )
    assert distance < 3 * standard_error
    titles = f"{name}, train of rank {max(u.ranks)}", f"{name}, {samples} samples"
    for ax, field, title in zip(row, (exact, estimate), titles):
        nodal = np.zeros(basis.N)
        nodal[inside] = field
        image = ax.tripcolor(*mesh.p, mesh.t.T, nodal, shading="gouraud", vmin=0, vmax=exact.max())
        ax.set(title=title, aspect="equal")
    figure.colorbar(image, ax=row)
plt.show()
