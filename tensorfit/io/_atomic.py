"""Replacing a file in one step, so that no reader and no crash finds it half written."""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

# Windows refuses to replace a file that another process has open, as virus scanners and indexers do
# for a moment. These are the seconds to wait before each new try: more rides out a slower reader,
# and delays the error when the file stays open.
_RETRY_DELAYS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0) if os.name == "nt" else ()


def _existing(path: str, target: str) -> os.stat_result | None:
    """The status of the file to replace, if there is one. Refuses what cannot be replaced."""
    if not os.path.basename(path) or os.path.isdir(target):
        raise IsADirectoryError(errno.EISDIR, "path names a folder; add a file name", path)
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise FileNotFoundError(
            errno.ENOENT, f"The folder {folder!r} of path does not exist; create it first", path
        )
    try:
        status = os.stat(target)
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"path {path!r} is a device, pipe or socket; give a regular file.")
    # A rename asks only the folder for permission, and would override a write protection.
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "path is write-protected; choose another", path)
    return status


def _inherit(temporary: str, old: os.stat_result) -> None:
    """Pass on the group, owner and permissions, as far as the user and the file system may."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(temporary, -1, old.st_gid)
            os.chown(temporary, old.st_uid, -1)
    with suppress(OSError):
        os.chmod(temporary, old.st_mode & 0o777)


def _flush_folder(folder: str) -> None:
    """Make a rename survive a power cut, on the systems that can open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _replace(temporary: str, target: str) -> None:
    for delay in _RETRY_DELAYS:
        with suppress(PermissionError):
            return os.replace(temporary, target)
        time.sleep(delay)
    try:
        os.replace(temporary, target)
    except PermissionError as error:
        message = f"Cannot replace path ({error.strerror}); close any program that has it open"
        raise PermissionError(error.errno, message, target) from None


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, or of its link's target, if the block succeeds."""
    target = os.path.realpath(path)
    old = _existing(path, target)
    folder = os.path.dirname(target)
    temporary = os.path.join(folder, f".tensorfit-{os.urandom(8).hex()}.tmp")

    def create(name: str, flags: int) -> int:
        try:
            return os.open(name, flags, 0o666 if old is None else 0o600)
        except OSError as error:
            message = f"Cannot create a file in the folder of path ({error.strerror})"
            raise OSError(error.errno, message, path) from None

    try:
        with open(temporary, "xb", opener=create) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit(temporary, old)
        _replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    _flush_folder(folder)
