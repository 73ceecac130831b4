"""
Richardson against Newton in the Tucker format
==============================================

Both test problems with d = 3, n = 100, rank 15 and a random right-hand side of rank one. The
truncated and the Riemannian Richardson iteration approximate the inverse Laplacian by a sum of k
exponentials; the approximate Newton method needs none.

**The paper** finds Richardson extremely slow at k = 5 and much faster at larger k. Its two variants
need about as many iterations, but the truncated one takes far longer. Newton matches the best of
them in iterations. It takes half their time on the potential, and is slower on the diffusion.

**Here** k hardly matters: the sum is fitted to the spectrum of the Laplacian, and five terms are
enough. Truncated steps cost the most, as in the paper, but fewer of them are needed, since they are
not confined to the tangent space of a poor start. That makes up for much of their cost. Newton is
close to Riemannian Richardson in iterations, and about as fast or faster on both problems. All
curves level off where rank 15 is the limit, and Newton's ends lowest.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.exceptions import ConvergenceWarning

from tensorfit import RiemannianRichardson, TuckerNewtonSolver, problems
from tensorfit.plotting import plot_convergence

# The rank is too low for the default tol, so every fit would warn.
warnings.simplefilter("ignore", ConvergenceWarning)


def compare(operator, title):
    rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    shared = {"rank": 15, "init": "random", "max_iter": 20, "check_every": 1}
    curves = [("Newton", TuckerNewtonSolver(**shared), {"color": "black", "zorder": 3})]
    for variant, name, line in [("riemannian", "Riemannian", "-"), ("truncated", "truncated", ":")]:
        for k, color in [(5, "C0"), (7, "C1"), (10, "C2")]:
            solver = RiemannianRichardson(format="tucker", variant=variant, n_terms=k, **shared)
            curves.append((f"{name}, k = {k}", solver, {"color": color, "linestyle": line}))

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for label, solver, style in curves:
        solver.fit(operator, rhs)
        plot_convergence({label: solver}, ax=left, markersize=3, **style)
        plot_convergence({label: solver}, x="time", ax=right, markersize=3, **style)
    left.get_legend().remove()
    figure.suptitle(title)


# %%
# The times include one true residual per iteration.

compare(problems.newton_potential(d=3, n=100), "Newton potential, d = 3, rank 15")

# %%

compare(problems.anisotropic_diffusion(d=3, n=100), "Anisotropic diffusion, d = 3, rank 15")
plt.show()
