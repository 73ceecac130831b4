"""
Independence of the mesh
========================

How many iterations does the paper's Newton method need to reach a relative residual of 10⁻⁶, as
the mesh is refined tenfold? The operator is the anisotropic diffusion, the solution is a random
tensor train of rank 3, and each run has another random start.

**The paper** makes 30 runs at each of nine sizes. The number of iterations changes only mildly with
the mesh width, and not much from d = 10 to d = 30.

**Here** ten times as many points per mode change the count by a few iterations, about as much as
another start does. The order matters more than in the paper: d = 30 needs some ten iterations more
than d = 10. By default there are three runs at three sizes. Set ``FULL = True`` for the paper's,
which take about 35 times as long.
"""

from collections import Counter

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import TensorTrain, TTNewtonSolver, problems

FULL = False

sizes = [60, 120, 180, 240, 360, 420, 480, 540, 600] if FULL else [60, 180, 600]
runs = 30 if FULL else 3
rng = np.random.default_rng(0)
solver = TTNewtonSolver(
    rank=3, tol=1e-6, init="random", model="laplace", correct_overlap=False, random_state=rng
)

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, d in zip(axes, [10, 30]):
    for n in sizes:
        operator = problems.anisotropic_diffusion(d, n)
        rhs = operator @ TensorTrain.random(operator.mode_sizes, rank=3, random_state=rng)
        counts = Counter()
        for _ in range(runs):
            assert solver.fit(operator, rhs).converged_
            counts[solver.n_iter_] += 1
        areas = [200 * count / runs for count in counts.values()]
        ax.scatter([n] * len(counts), list(counts), s=areas, color="C0", alpha=0.6)
    ax.set(title=f"d = {d}", xlabel="points per mode, n", xticks=sizes, xlim=(0, 660))

axes[0].set(ylabel="iterations to 10⁻⁶", ylim=(0, 1.15 * axes[0].get_ylim()[1]))
figure.suptitle(f"{runs} runs per size; the area of a circle counts its runs")
plt.show()
