"""A problem with every term and every kind of boundary data, made from its solution."""

import numpy as np


class Manufactured:
    """u = amplitude · sin(w · x + 0.3), a = 2 + cos(v · x), b = B x, and c = rate."""

    def __init__(self, order, amplitude=1.0, rate=1.0):
        self.order, self.amplitude, self.rate = order, amplitude, rate
        self.w = np.linspace(1.0, 1.6, order)
        self.v = np.linspace(0.9, 0.5, order)
        self.matrix = 0.5 * np.eye(order) + np.eye(order, k=1) - 0.7 * np.eye(order, k=-2)

    def u(self, p):
        return self.amplitude * np.sin(p @ self.w + 0.3)

    def gradient(self, p):
        return self.amplitude * np.outer(np.cos(p @ self.w + 0.3), self.w)

    def a(self, p):
        return 2 + np.cos(p @ self.v)

    def f(self, p):
        velocity = p @ self.matrix.T + np.outer(np.sin(p @ self.v), self.v)
        rate = self.a(p) * (self.w @ self.w) + self.rate
        return rate * self.u(p) + (velocity * self.gradient(p)).sum(axis=1)

    def flux(self, mode, side):
        sign = 1 if side == "right" else -1
        return lambda p: sign * self.a(p) * self.gradient(p)[:, mode]

    def robin(self, mode, side):
        def alpha(p):
            return 3 + np.sin(p.sum(axis=1))

        return alpha, lambda p: self.flux(mode, side)(p) + alpha(p) * self.u(p)

    def arguments(self, conditions):
        """Those of `system`, for one pair of "dirichlet", "neumann" or "robin" per mode."""
        data = {"dirichlet": lambda *face: self.u, "neumann": self.flux, "robin": self.robin}
        result = {"diffusion": self.a, "drift": self.matrix, "reaction": self.rate}
        for mode, pair in enumerate(conditions):
            for side, kind in zip(("left", "right"), pair):
                result.setdefault(kind, {})[mode, side] = data[kind](mode, side)
        return {**result, "source": self.f}


def ends(pair):
    return tuple(kind.replace("robin", "neumann") for kind in pair)


def dense_solve(operator, rhs):
    return np.linalg.solve(operator.to_dense(), rhs.to_dense().ravel()).reshape(rhs.shape)
