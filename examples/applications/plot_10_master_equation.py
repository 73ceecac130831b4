"""
A chemical master equation
==========================

Molecules are made at the rate 2 and pass through ten species, ∅ → S₁ → ⋯ → S₁₀ → ∅, each at the
rate 1. The probabilities of the 16¹⁰ states obey p′ + A p = 0. From the empty state each count is
Poisson, which gives an exact answer to compare with.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.special

from tensorfit import EvolutionSolver, TensorTrain, problems, stats, steady_state
from tensorfit.plotting import plot_slice

d, n = 10, 16
empty = TensorTrain.rank_one([np.eye(n)[0]] * d)
times = np.linspace(0, 8, 33)
solver = EvolutionSolver(tol=1e-6).fit(problems.linear_cascade(d, n), empty, times)
print(f"{solver.n_iter_} steps, estimated error {solver.errors_.max():.0e}")

# %%
# The mean counts follow the exact ones.

shown = [0, 2, 5, 9]
means = np.array([stats.moments(p)[0][shown] for p in solver.states_])
exact = 2 * scipy.special.gammainc(np.add(shown, 1), times[:, None])
print(f"largest error of a mean: {np.abs(means - exact).max():.0e}")
assert np.abs(means - exact).max() < 1e-3

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(times, exact, color="0.7")
ax.plot(times, means, "o", markersize=3, label=[f"$S_{{{k + 1}}}$" for k in shown])
ax.set(xlabel="t", ylabel="mean count", title="Computed (dots) and exact (lines)")
ax.legend()

# %%
# ``steady_state`` goes to the limit at once. Two genes that repress each other have no closed form,
# and their distribution has two peaks.

p = steady_state(problems.toggle_switch(48))
print(f"total probability {p.sum():.12f} at rank {max(p.ranks)}")

figure, ax = plt.subplots(figsize=(4.8, 3.8), layout="constrained")
plot_slice(p, ax=ax, cmap="viridis")
ax.set(xlabel="first protein", ylabel="second protein", title="Toggle switch", aspect="equal")
figure.axes[-1].set_ylabel("probability")
plt.show()
