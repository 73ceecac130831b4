"""Short descriptions of tensors and operators, as text and for notebooks."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from itertools import groupby


def abbreviate(sizes: Sequence[int | None]) -> str:
    """A short text for a long tuple of sizes or ranks."""
    if len(sizes) <= 8:
        return str(tuple(sizes))
    runs = [(size, len(list(run))) for size, run in groupby(sizes)]
    if len(runs) == 1:
        return f"({sizes[0]},) * {len(sizes)}"
    largest = max(size or 0 for size in sizes)
    return f"({sizes[0]}, {sizes[1]}, ..., {sizes[-2]}, {sizes[-1]}; largest {largest})"


def magnitude_text(logarithm: float) -> str:
    """The number with this natural logarithm, as a power of ten where it is no float."""
    digits = logarithm / math.log(10)
    return f"{10**digits:.4g}" if digits == -math.inf or abs(digits) < 300 else f"10**{digits:.2f}"


def bytes_text(count: int) -> str:
    """A number of bytes in the unit that suits it."""
    size = float(count)
    for unit in ("bytes", "kB", "MB"):
        if round(size) < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} GB"


def html_table(title: str, rows: Mapping[str, object]) -> str:
    """A table with a heading, and a name and a value in each row."""
    cells = "".join(
        f'<tr><th style="text-align: left">{html.escape(name)}</th>'
        f'<td style="text-align: left">{html.escape(str(value))}</td></tr>'
        for name, value in rows.items()
    )
    heading = f'<tr><th colspan="2" style="text-align: left">{html.escape(title)}</th></tr>'
    return f"<table><thead>{heading}</thead><tbody>{cells}</tbody></table>"
