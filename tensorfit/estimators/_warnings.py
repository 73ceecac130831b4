"""Collecting the warnings of workers, so that the caller can issue them."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# The category and the text of a warning.
Notice = tuple[type[Warning], str]


class _Recorder:
    """Records warnings by thread.

    `warnings.catch_warnings` acts on the whole process, so workers that are threads, as Dask's
    are, would take each other's warnings. Here the first to come enters it, and the last leaves.
    """

    def __init__(self) -> None:
        self._logs: dict[int, list[Notice]] = {}
        self._lock, self._catching = threading.Lock(), ExitStack()
        self._show_elsewhere = warnings.showwarning

    def _show(self, message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
        log = self._logs.get(threading.get_ident())
        if log is None:
            self._show_elsewhere(message, category, *place, **named)
        elif (category, str(message)) not in log:
            log.append((category, str(message)))

    @contextmanager
    def recording(self) -> Iterator[list[Notice]]:
        """The list to which this thread's warnings go, once each, whatever the filters say."""
        log: list[Notice] = []
        with self._lock:
            if not self._logs:
                self._catching.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self._show_elsewhere, warnings.showwarning = warnings.showwarning, self._show
            self._logs[threading.get_ident()] = log
        try:
            yield log
        finally:
            with self._lock:
                del self._logs[threading.get_ident()]
                if not self._logs:
                    self._catching.close()


recording = _Recorder().recording
