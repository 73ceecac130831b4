"""Names that have moved to `_monitor` and `_reasons`."""

from ._monitor import Monitor, Row
from ._reasons import StopReason

__all__ = ["Monitor", "Row", "StopReason"]
