"""
Quadratic and linear convergence
================================

The right-hand side is A X for a random Tucker tensor X of rank 4, with d = 3 and n = 200. So the
solution lies on the manifold, and its residual is zero. The Newton equation of
:class:`~tensorfit.TuckerNewtonSolver` holds only the Laplacian L.

**The paper** reports quadratic convergence for A = L, where that model is exact, and linear
convergence for the anisotropic diffusion A = L + V.

**Here** it is the same. After a few steps to leave the random start, the number of correct digits
doubles with each step for L, until rounding errors end it. For L + V it grows by a fixed amount.
"""

import matplotlib.pyplot as plt

from tensorfit import TuckerNewtonSolver, TuckerTensor, problems
from tensorfit.plotting import plot_convergence

operators = {
    "Laplace, A = L": problems.laplace(d=3, n=200),
    "anisotropic diffusion, A = L + V": problems.anisotropic_diffusion(d=3, n=200),
}
exact = TuckerTensor.random((200, 200, 200), rank=4, random_state=1)

fits = {}
for label, operator in operators.items():
    solver = TuckerNewtonSolver(rank=4, tol=1e-13, init="random", check_every=1)
    fits[label] = solver.fit(operator, operator @ exact)
    assert (solver.solution_ - exact).norm() < 1e-10

plot_convergence(fits).set_title("Newton at zero residual, d = 3, rank 4")
plt.show()
