"""
Raising the rank
================

Anisotropic diffusion with d = 10 and n = 100. The paper's Newton method runs for up to ten
iterations at each of the ranks 1, 6, …, 36, each time from the previous result. The other fits work
at one rank throughout.

**The paper** finds that both ways reach the same residual at each rank. The schedule takes longer
to a given rank, but reaches 10⁻³ in about half the time of a fit at rank 36, which is too large.

**Here** each fixed rank approaches the schedule's residual too, and the schedule reaches 10⁻³ well
before the fit at rank 36. Unlike the paper's it is no slower to a given rank; a stage ends as soon
as its residual levels off. The figure shows every second fixed rank, for 15 iterations. It adds
``rank="auto"`` with our defaults, which needs no schedule and is the fastest.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tensorfit import TTNewtonSolver, problems
from tensorfit.plotting import plot_convergence

# Each fixed rank is too low for the default tol, so every such fit would warn.
warnings.simplefilter("ignore", ConvergenceWarning)

operator = problems.anisotropic_diffusion(d=10, n=100)
rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
start = rhs / rhs.inner(operator @ rhs)
paper = {"model": "laplace", "correct_overlap": False, "check_every": 1}

# %%
# With ``warm_start=True`` a fit goes on from the one before. Each has a history of its own.

solver = TTNewtonSolver(max_iter=10, warm_start=True, **paper)
times, residuals, elapsed = [], [], 0.0
for rank in range(1, 37, 5):
    solver.set_params(rank=rank).fit(operator, rhs, x0=start if rank == 1 else None)
    times.append(elapsed + solver.history_["time"])
    residuals.append(solver.history_["residual"])
    elapsed = times[-1][-1]

# %%
# All fits start from the best multiple of the right-hand side, and their times include one true
# residual per iteration.

fits = {
    f"rank {rank}": TTNewtonSolver(rank, max_iter=15, **paper).fit(operator, rhs, x0=start)
    for rank in range(6, 37, 10)
}
automatic = TTNewtonSolver(tol=solver.residual_, check_every=1).fit(operator, rhs, x0=start)

ax = plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
ax.plot(np.concatenate(times), np.concatenate(residuals), "k", label="ranks 1, 6, …, 36")
raised = [t[0] for t in times[1:]], [r[0] for r in residuals[1:]]
ax.plot(*raised, "ko", fillstyle="none", label="the rank is raised")
plot_convergence(fits, x="time", ax=ax, markersize=3)
plot_convergence({'rank="auto"': automatic}, x="time", ax=ax, markersize=3, linestyle="--")
ax.legend(loc="upper right", ncols=2)
ax.set_title("Anisotropic diffusion, d = 10")
plt.show()
