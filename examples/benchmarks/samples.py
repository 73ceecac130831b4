"""Completion and regression with default settings, against teneva's ALS.

    python examples/benchmarks/samples.py [race] [seeds] [tables] [scaling]

Errors are relative, on fresh points. teneva starts from its ANOVA and makes ten sweeps at each of
`RANKS`, until its error rises; its time is that of all these. Its error is then the lower of that
and of its default of 50 sweeps at the best rank, whose time is not counted. It needs teneva and
tensorly.
"""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import teneva
from common import run, table, timed
from sklearn.datasets import load_diabetes, load_wine, make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_indian_pines
from threadpoolctl import threadpool_limits

from tensorfit import TensorCompletion, TensorTrain, TTRegressor

RANKS = (2, 3, 4, 5, 6, 8, 12, 16)
FRESH = 20_000
# Nothing was tuned on the seeds from here on.
SEED = 5000


class Task(NamedTuple):
    """Samples, fresh points with their true values, and the norm that errors are relative to."""

    inputs: np.ndarray
    values: np.ndarray
    fresh: np.ndarray
    truth: np.ndarray
    size: float

    def error(self, predicted: np.ndarray) -> float:
        return float(np.linalg.norm(predicted - self.truth) / self.size)

    def estimator(self) -> Any:
        return TensorCompletion() if self.inputs.dtype.kind == "i" else TTRegressor()


def task_of(function: Callable[..., Any], inputs: np.ndarray) -> Task:
    given, fresh = inputs[FRESH:], inputs[:FRESH]
    truth = function(fresh)
    return Task(given, function(given), fresh, truth, np.linalg.norm(truth))


def train(kind: str, d: int, rank: int, m: int, rng: np.random.Generator) -> Task:
    bonds = [1, *[rank] * (d - 1), 1]
    x = TensorTrain([getattr(rng, kind)(size=(a, 20, b)) for a, b in zip(bonds, bonds[1:])])
    return task_of(x.entries, rng.integers(20, size=(m + FRESH, d)))


def on_grid(function: Callable[..., Any], d: int, m: int, rng: np.random.Generator) -> Task:
    return task_of(lambda indices: function(indices / 19), rng.integers(20, size=(m + FRESH, d)))


def at_points(function: Callable[..., Any], d: int, m: int, rng: np.random.Generator) -> Task:
    return task_of(function, rng.uniform(size=(m + FRESH, d)))


def image(rng: np.random.Generator) -> Task:
    array = np.asarray(load_indian_pines().tensor, dtype=float)
    chosen = rng.permutation(array.size)[: array.size // 20 + FRESH]
    indices = np.transpose(np.unravel_index(chosen, array.shape))
    return task_of(lambda rows: array[tuple(rows.T)], indices)


def borehole(points: np.ndarray) -> np.ndarray:
    low = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    rw, r, tu, hu, tl, hl, length, kw = (low + points * (high - low)).T
    return (
        2
        * np.pi
        * tu
        * (hu - hl)
        / (np.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))
    )


def friedman(rng: np.random.Generator) -> Task:
    """The error is relative to the standard deviation, and does not include the noise."""
    X, y = make_friedman1(2000, noise=1.0, random_state=rng.integers(2**31))
    fresh, truth = make_friedman1(FRESH, random_state=rng.integers(2**31))
    return Task(X, y, fresh, truth, np.linalg.norm(truth - truth.mean()))


TASKS = {
    "uniform cores": partial(train, "uniform", 8, 5, 50_000),
    "Gaussian cores": partial(train, "normal", 5, 4, 30_000),
    "exp(-|x|)": partial(on_grid, lambda x: np.exp(-np.linalg.norm(x, axis=1)), 8, 30_000),
    "Indian Pines": image,
    "borehole": partial(at_points, borehole, 8, 2000),
    "Friedman": friedman,
    # Nothing was tuned on these kinds.
    "Rosenbrock": partial(
        on_grid,
        lambda x: np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, 1:]) ** 2, 1),
        10,
        20_000,
    ),
    "softplus of a sum": partial(on_grid, lambda x: np.logaddexp(0, 2 * x.sum(1) - 6), 6, 20_000),
    "corner peak": partial(at_points, lambda x: (1 + x @ (0.5 / np.arange(1, 7))) ** -7, 6, 2000),
    "Gaussian bump": partial(at_points, lambda x: np.exp(-np.sum((x - 0.4) ** 2, 1)), 15, 2000),
}


def teneva_error(task: Task, rank: int, sweeps: int) -> float:
    if task.inputs.dtype.kind == "i":
        start = teneva.anova(task.inputs, task.values, rank, seed=0)
        cores = teneva.als(task.inputs, task.values, start, nswp=sweeps)
        return task.error(teneva.get_many(cores, task.fresh))
    start = teneva.anova_func(task.inputs, task.values, 8, 0.0, 1.0)
    start = teneva.add(start, teneva.mul(1e-3, teneva.rand([8] * len(start), rank, seed=0)))
    start = teneva.truncate(start, 0.0, rank)
    cores = teneva.als_func(task.inputs, task.values, start, 0.0, 1.0, nswp=sweeps)
    return task.error(teneva.func_get(task.fresh, cores, 0.0, 1.0))


def teneva_search(task: Task) -> tuple[float, int, float]:
    """The least error, its rank, and the time to find that rank."""
    best, total = (np.inf, 0), 0.0
    for rank in RANKS:
        error, seconds = timed(teneva_error, task, rank, 10)
        total += seconds
        if not error < best[0]:
            break
        best = error, rank
    return min(best[0], teneva_error(task, best[1], 50)), best[1], total


def ours(task: Task) -> tuple[float, int, float]:
    model, seconds = timed(task.estimator().fit, task.inputs, task.values)
    return task.error(model.predict(task.fresh)), max(model.ranks_), seconds


def race() -> None:
    def rows() -> Iterator[list[Any]]:
        for name, make in TASKS.items():
            task = make(np.random.default_rng(SEED))
            yield [name, *ours(task), *teneva_search(task)]
            if name == "Friedman":
                trees = HistGradientBoostingRegressor(random_state=0).fit(task.inputs, task.values)
                yield ["  gradient boosting", task.error(trees.predict(task.fresh))]

    table(
        "Against teneva",
        ["data", "error", "rank", "seconds", "its error", "its rank", "its time"],
        rows(),
    )


def seeds() -> None:
    """Our error on other draws of the same data."""

    def row(name: str, count: int) -> list[Any]:
        errors = [ours(TASKS[name](np.random.default_rng(SEED + 1 + k)))[0] for k in range(count)]
        return [name, count, float(np.median(errors)), max(errors), sum(e > 1e-6 for e in errors)]

    counts = {
        "uniform cores": 5,
        "Gaussian cores": 30,
        "exp(-|x|)": 5,
        "borehole": 5,
        "Friedman": 10,
    }
    header = ["data", "draws", "median", "worst", "above 1e-6"]
    table("Other draws", header, (row(*item) for item in counts.items()))


def tables() -> None:
    """Small noisy tables: our error on the rest of the table, over that of ridge regression."""

    def linear(d: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        X = rng.standard_normal((2000, d))
        return X, X @ rng.standard_normal(d) + np.sqrt(d) / 2 * rng.standard_normal(len(X))

    def row(name: str, m: int, make: Callable[..., Any]) -> list[Any]:
        ratios = []
        for rng in map(np.random.default_rng, range(SEED, SEED + 20)):
            X, y = make(rng)
            given, rest = np.split(rng.permutation(len(y)), [m])
            ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 30)))
            fits = (model.fit(X[given], y[given]) for model in (TTRegressor(), ridge))
            own, other = (np.linalg.norm(fit.predict(X[rest]) - y[rest]) for fit in fits)
            ratios.append(own / other)
        return [name, m, float(np.median(ratios)), float(max(ratios))]

    diabetes, wine = load_diabetes(return_X_y=True), load_wine().data
    cases = [
        ("diabetes", 300, lambda rng: diabetes),
        ("diabetes", 100, lambda rng: diabetes),
        ("alcohol in wine", 90, lambda rng: (wine[:, 1:], wine[:, 0])),
        ("linear, 15 features", 80, partial(linear, 15)),
        ("linear, 5 features", 30, partial(linear, 5)),
    ]
    table("Over ridge regression", ["table", "rows", "median", "worst"], (row(*c) for c in cases))


def scaling() -> None:
    """Time, as the best of three runs at both sizes, and peak memory for ten times the samples."""

    def measure(task: Task) -> np.ndarray:
        seconds = min(ours(task)[2] for _ in range(3))
        tracemalloc.start()
        task.estimator().fit(task.inputs, task.values)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak / 1e6])

    def noisy(m: int, rng: np.random.Generator) -> Task:
        X, y = make_friedman1(m + FRESH, noise=1.0, random_state=SEED)
        return Task(X[FRESH:], y[FRESH:], X[:FRESH], y[:FRESH], 1.0)

    def row(name: str, make: Callable[..., Task], m: int) -> list[Any]:
        few, many = (measure(make(count, np.random.default_rng(SEED))) for count in (m, 10 * m))
        return [name, m, *few, *many / few]

    cases = [
        ("uniform cores", partial(train, "uniform", 8, 5), 50_000),
        ("Gaussian cores", partial(train, "normal", 5, 4), 30_000),
        ("Friedman", noisy, 2000),
        ("Friedman", noisy, 20_000),
    ]
    header = ["data", "samples", "seconds", "MB", "time ratio", "memory ratio"]
    table("Ten times the samples", header, (row(*case) for case in cases))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        run(race, seeds, tables, scaling)
