import errno
import os
import subprocess
import sys

import numpy as np
import pytest

from tensorfit import ALSSolver, TensorTrain, load, save
from tensorfit.io import _atomic

OLD, NEW = TensorTrain.rank_one([[1, 2], [3, 4]]), TensorTrain.rank_one([[5], [6], [7]])
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def path(tmp_path):
    save(tmp_path / "old.npz", OLD)
    return tmp_path / "old.npz"


def assert_old(path):
    assert load(path).to_dense().tolist() == [[3, 4], [6, 8]]


@pytest.mark.parametrize("name", ["plain", "x.dat", "x.npz", "Lösung 1.NPZ", "n" * 255])
def test_exactly_the_path_given_is_written(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(name, NEW)
    save(name, OLD)
    assert os.listdir() == [name]
    assert_old(name)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(step, error, path, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(step, fail)
        with pytest.raises(type(error)):
            save(path, NEW)
    assert os.listdir(path.parent) == [path.name]
    assert_old(path)


@pytest.mark.parametrize("refusals", [1, 3, 4])
def test_a_file_that_is_briefly_open_elsewhere_is_replaced(refusals, path, monkeypatch):
    replace, tries = os.replace, []

    def as_on_windows(*paths):
        tries.append(paths)
        if len(tries) <= refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(_atomic, "_RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setattr(os, "replace", as_on_windows)
    if refusals <= 3:
        save(path, NEW)
        assert load(path).shape == (1, 1, 1)
    else:
        with pytest.raises(PermissionError, match=r"close any program.*old\.npz"):
            save(path, NEW)
        assert_old(path)
    assert os.listdir(path.parent) == [path.name]


STALLING_SAVE = """
import sys
import numpy as np
from tensorfit import TensorTrain, save

write_array, written = np.lib.format.write_array, []

def stalling(*args, **kwargs):
    written.append(write_array(*args, **kwargs))
    if len(written) == 3:
        print("half way", flush=True)
        sys.stdin.read()

np.lib.format.write_array = stalling
save(sys.argv[1], TensorTrain.rank_one([np.ones(10_000)] * 4))
"""


def test_a_process_killed_during_save_leaves_the_old_file(path):
    command = [sys.executable, "-c", STALLING_SAVE, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"half way"
        finally:
            process.kill()
            process.wait()
    assert_old(path)
    (partial,) = path.parent.glob(".tensorfit-*.tmp")
    assert partial.stat().st_size > 80_000
    save(path, NEW)
    assert load(path).shape == (1, 1, 1)


class Subclass(ALSSolver):
    pass


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        ([OLD], "obj is a list"),
        (np.ones(3), "obj is a ndarray"),
        (Subclass(), "obj is a Subclass"),
        (ALSSolver(rank={1, 2}), "parameter rank of obj holds a set"),
    ],
)
def test_other_objects_are_refused(obj, message, path):
    with pytest.raises(TypeError, match=message):
        save(path, obj)
    assert_old(path)


def test_swapped_arguments_are_named(path):
    with pytest.raises(TypeError, match=r"path must be .* first argument"):
        save(NEW, path)


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="create it first"):
        save(tmp_path / "missing" / "x.npz", NEW)
    for folder in (tmp_path, f"{tmp_path / 'new'}{os.sep}"):
        with pytest.raises(IsADirectoryError, match="add a file name"):
            save(folder, NEW)
    assert not os.listdir(tmp_path)


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="give a regular file"):
        save(tmp_path / "pipe", NEW)
    assert (tmp_path / "pipe").is_fifo()


def test_a_write_protected_file_is_not_replaced(path, monkeypatch):
    # No permission bits stop the superuser, who may be running the tests.
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    with pytest.raises(PermissionError, match="write-protected"):
        save(path, NEW)
    assert_old(path)


@posix
def test_a_link_is_followed(path):
    link = path.with_name("link")
    link.symlink_to(path.name)
    save(link, NEW)
    assert link.is_symlink()
    assert load(path).shape == (1, 1, 1)


@posix
def test_permissions_are_those_of_an_ordinary_write(path):
    ordinary = path.with_name("ordinary")
    ordinary.write_bytes(b"")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    save(path, NEW)
    assert path.stat().st_mode & 0o777 == 0o640
