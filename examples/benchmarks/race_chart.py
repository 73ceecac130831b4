"""The chart of race.py."""

from __future__ import annotations

from collections.abc import Container, Mapping
from pathlib import Path
from statistics import geometric_mean

import matplotlib.pyplot as plt
import numpy as np


def draw(groups: Mapping[str, Mapping[str, float]], missed: Container[str], path: Path) -> None:
    """A bar for the ratio of each system, in two columns. It is pale where the peers `missed`."""
    columns: list[list[tuple[str, float, str]]] = [[], []]
    half = sum(len(ratios) + 1 for ratios in groups.values()) / 2
    for title, ratios in groups.items():
        column = columns[len(columns[0]) + len(ratios) / 2 > half or bool(columns[1])]
        column.append((f"{title}: mean {geometric_mean(ratios.values()):.1f}", 1.0, ""))
        for name, ratio in ratios.items():
            colour = "#d1603d" if ratio < 1 else "#a9c6e0" if name in missed else "#2f6fa7"
            column.append((name, ratio, colour))
    rows = max(map(len, columns))
    figure, axes = plt.subplots(1, 2, figsize=(10, 0.19 * rows + 0.8), layout="constrained")
    for axis, column in zip(axes, columns):
        for row, (_, ratio, colour) in enumerate(column):
            if colour:
                axis.barh(row, ratio - 1, left=1, color=colour)
                axis.annotate(
                    f" {ratio:.2g}" if ratio < 10 else f" {ratio:.0f}",
                    (max(ratio, 1), row),
                    va="center",
                    size=8,
                )
        labels = axis.set_yticks(np.arange(len(column)), [name for name, _, _ in column], size=8)
        for label, (_, _, colour) in zip(labels, column):
            label.label1.set_fontweight("normal" if colour else "bold")
        axis.set(xscale="log", xlim=(0.3, 700), ylim=(rows, -1), xlabel="the peer's time over ours")
        axis.set_xticks([1, 10, 100], ["1", "10", "100"])
        axis.tick_params(axis="y", length=0)
        axis.axvline(1, color="black", linewidth=0.8)
        axis.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, dpi=90)
