"""
A basket option on ten assets
=============================

In the Black–Scholes model, ten correlated assets start at the price 1 and end at
Sₖ = exp((r − σₖ²/2) T + σₖ xₖ), where x is a Brownian motion with the correlation ρ. Its density
obeys a Fokker–Planck equation in ten dimensions. One integration prices every European option on
the assets, at every strike.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

from tensorfit import TensorTrain, TTOperator, evolve

d, rate, correlation, maturity = 10, 0.05, 0.2, 1.0
volatilities = np.linspace(0.15, 0.3, d)
x, h = np.linspace(-4.5, 4.5, 19, retstep=True)
n = len(x)

# %%
# p′ = ½ Σ ρᵢⱼ ∂ᵢ ∂ⱼ p by central differences, from a point mass at the origin. The grid is a ring,
# on which no probability is lost; hardly any gets near its seam.

shift = np.roll(np.eye(n), 1, axis=0)
first = (shift.T - shift) / (2 * h)
second = (shift - 2 * np.eye(n) + shift.T) / h**2
terms = [(-0.5, {k: second}) for k in range(d)]
terms += [(-correlation, {j: first, k: first}) for k in range(d) for j in range(k)]
origin = TensorTrain.rank_one([np.eye(n)[n // 2]] * d)
(p,) = evolve(TTOperator.from_terms([n] * d, terms), origin, [maturity], tol=1e-3)

# %%
# A basket is a function of a sum B = Σ gₖ(xₖ). The characteristic function of B is a weighted sum
# of p, and gives the density of B as a cosine series (Fang and Oosterlee, *A novel pricing method
# for European options based on Fourier-cosine series expansions*).

drifts = (rate - volatilities**2 / 2) * maturity
logs = drifts[:, None] + volatilities[:, None] * x
strikes = np.linspace(0.8, 1.2, 9)


def calls(parts, low, high, basket):
    frequencies = np.pi * np.arange(40) / (high - low)
    values = np.array([p.sum(weights=list(np.exp(1j * w * parts))) for w in frequencies])
    coefficients = (values * np.exp(-1j * frequencies * low)).real * np.where(frequencies, 2, 1)
    b = np.linspace(low, high, 2000)
    density = np.cos(np.outer(b - low, frequencies)) @ coefficients
    payoffs = np.maximum(basket(b) - strikes[:, None], 0)
    return np.exp(-rate * maturity) * (payoffs @ density) / density.sum()


geometric = calls(logs / d, -0.7, 0.7, np.exp)
arithmetic = calls(np.exp(logs) / d, 0.5, 1.9, lambda b: b)

# %%
# The geometric mean is lognormal, so its option has a closed form. The arithmetic mean has none.

covariance = correlation * volatilities.sum() ** 2 + (1 - correlation) * volatilities @ volatilities
spread = np.sqrt(covariance * maturity) / d
lower = (drifts.mean() - np.log(strikes)) / spread
forward, cdf = np.exp(drifts.mean() + spread**2 / 2), scipy.stats.norm.cdf
exact = np.exp(-rate * maturity) * (forward * cdf(lower + spread) - strikes * cdf(lower))
print(f"rank {max(p.ranks)}, largest error of a price: {np.abs(geometric - exact).max():.0e}")
assert np.abs(geometric - exact).max() < 5e-4

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.plot(strikes, exact, color="0.7", label="geometric mean, closed form")
ax.plot(strikes, geometric, "o", label="geometric mean")
ax.plot(strikes, arithmetic, "s", label="arithmetic mean")
ax.set(xlabel="strike", ylabel="price of a call")
ax.legend()
plt.show()
