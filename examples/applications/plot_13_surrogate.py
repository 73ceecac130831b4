"""
A surrogate and its Sobol indices
=================================

The borehole function gives the flow of water through a well between two aquifers, from eight
uncertain inputs (Morris, Mitchell and Ylvisaker, *Bayesian design and analysis of computer
experiments*, 1993). We fit a surrogate to 500 evaluations, and ask it which inputs matter.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import TTRegressor

RANGES = {
    "radius of the well": (0.05, 0.15),
    "radius of influence": (100, 50_000),
    "upper transmissivity": (63_070, 115_600),
    "upper head": (990, 1110),
    "lower transmissivity": (63.1, 116),
    "lower head": (700, 820),
    "length of the well": (1120, 1680),
    "conductivity": (9855, 12_045),
}


def flow(points):
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = points.T
    log = np.log(reach / radius)
    resistance = log * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


low, high = np.transpose(list(RANGES.values()))
X, fresh = np.random.default_rng(0).uniform(low, high, (2, 500, 8))
model = TTRegressor().fit(X, flow(X))
errors = model.predict(fresh) - flow(fresh)
print(f"ranks {model.ranks_}")
print(f"relative error on fresh points {np.linalg.norm(errors) / np.linalg.norm(flow(fresh)):.0e}")
print(f"mean {model.mean():.1f}, standard deviation {np.sqrt(model.variance()):.1f}")

# %%
# The first-order index is the share of the variance that an input causes alone. The total index
# adds its interactions with the others.

first, total = model.sobol_indices()
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(flow(fresh), errors, ".", markersize=3)
left.set(xlabel="flow in m³ a year", ylabel="error of the surrogate")
rows = np.arange(len(RANGES))
right.barh(rows - 0.2, first, 0.4, label="first order")
right.barh(rows + 0.2, total, 0.4, label="total")
right.set(yticks=rows, yticklabels=list(RANGES), xlabel="Sobol index")
right.invert_yaxis()
right.legend()
plt.show()
