"""Keeping the memory of freed work arrays for the next ones."""

from __future__ import annotations

import numpy as np


def keep_heap() -> None:
    """Make the C library reuse freed work arrays, and not return them to the system each time.

    glibc keeps up to twice the largest block below 32 MiB that it has seen freed. Without this
    untouched block, page faults can take a quarter of a solve.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
