"""
Newton against ALS in 60 dimensions
===================================

Both test problems in the TT format, with d = 60, n = 100 and a random right-hand side of rank one.
Steepest descent applies the overlapping block-Jacobi preconditioner to the gradient; Newton uses it
to solve the Newton equation.

**The paper** finds Newton much faster than ALS on the potential, at rank 10. On the diffusion, at
rank 25, Newton leads at first, and the two reach 10⁻⁴ at about the same time. Solving the Newton
equation clearly pays off against steepest descent.

**Here** Newton beats steepest descent as clearly, but **ALS is the fastest** on both problems. Our
ALS solves for each core only roughly, by a few preconditioned CG steps. The defaults of
:class:`~tensorfit.TTNewtonSolver`, with A in the Newton equation and a corrected preconditioner,
close part of the gap.

An iteration of ALS is a pass over all cores here, and one core in the paper. The paper names no
start for this experiment. All fits below start from the best multiple of the right-hand side,
since the default start leaves little to do on the potential.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.exceptions import ConvergenceWarning

from tensorfit import ALSSolver, TTNewtonSolver, problems
from tensorfit.plotting import plot_convergence

# Fits that run out of iterations or time would warn.
warnings.simplefilter("ignore", ConvergenceWarning)

PAPER = {"model": "laplace", "correct_overlap": False}


def compare(operator, rank, tol, title):
    rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    start = rhs / rhs.inner(operator @ rhs)
    shared = {"rank": rank, "tol": tol, "max_time": 60, "check_every": 1}
    solvers = {
        "Newton, as in the paper": TTNewtonSolver(**PAPER, **shared),
        "Newton, our defaults": TTNewtonSolver(**shared),
        "steepest descent, 8 steps": TTNewtonSolver(
            direction="steepest_descent", max_iter=8, **PAPER, **shared
        ),
        "ALS": ALSSolver(**shared),
    }
    for solver in solvers.values():
        solver.fit(operator, rhs, x0=start)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    plot_convergence(solvers, ax=left).get_legend().remove()
    plot_convergence(solvers, x="time", ax=right)
    figure.suptitle(title)


# %%
# The times include one true residual per iteration, which is a large share of a step of ALS or of
# steepest descent. A fit is cut off after a minute.

compare(problems.newton_potential(d=60, n=100), 10, 1e-5, "Newton potential, d = 60, rank 10")

# %%

operator = problems.anisotropic_diffusion(d=60, n=100)
compare(operator, 25, 1e-4, "Anisotropic diffusion, d = 60, rank 25")
plt.show()
