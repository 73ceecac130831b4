"""Numba is optional, is paid for only when used, and changes no result."""

import itertools
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from tensorfit import (
    ALSSolver,
    TensorTrain,
    compile_kernels,
    eigenpairs,
    evolve,
    problems,
    solve,
    steady_state,
)
from tensorfit._clock import time_limit
from tensorfit.kernels import _backend, _cache
from tensorfit.kernels._backend import Kernels, load_kernels
from tensorfit.sweeps._alternation import split

from .. import dense
from . import systems

compiled = pytest.mark.skipif(os.environ["TENSORFIT_NUMBA"] == "0", reason="Numba is turned off")


@pytest.fixture
def numba(monkeypatch, tmp_path):
    """A stand-in for Numba with an empty cache. Its `calls` list what it was asked to do."""

    def load_from(folder, kernels, dtype):
        module.calls.append("load")
        return {k.__name__: k for k in kernels} if folder.exists() else {}

    def compile_into(folder, kernels, dtype):
        module.calls.append("compile")
        folder.mkdir()
        return {k.__name__: k for k in kernels}

    module = SimpleNamespace(load_from=load_from, compile_into=compile_into, calls=[])
    monkeypatch.setitem(sys.modules, "tensorfit.kernels._numba", module)
    monkeypatch.setattr(_backend, "find_spec", lambda name: True)
    monkeypatch.setattr(_cache, "version", lambda name: "0")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("TENSORFIT_NUMBA")
    new_process(monkeypatch)
    return module


def new_process(monkeypatch):
    libraries = {dtype: _backend._Library(dtype) for dtype in _backend._libraries}
    monkeypatch.setattr(_backend, "_libraries", libraries)


def after(seconds):
    """Whether a fit is compiled after a plain pass of so many seconds."""
    kernels = load_kernels(float)
    kernels.switch_if_due(seconds)
    return kernels.compiled


def test_importing_the_package_does_not_import_numba():
    code = "import sys, tensorfit; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_numba_is_paid_for_only_after_as_much_time_without_it(numba, monkeypatch):
    assert not any(after(10) for _ in range(5))
    assert numba.calls == []
    assert after(10)
    assert numba.calls == ["load", "compile"]
    new_process(monkeypatch)
    assert not after(1)
    assert after(1)
    assert numba.calls[2:] == ["load"]


def test_numba_can_be_asked_for_at_once_or_never(numba, monkeypatch):
    monkeypatch.setenv("TENSORFIT_NUMBA", "0")
    assert not compile_kernels()
    assert not after(1000)
    monkeypatch.setenv("TENSORFIT_NUMBA", "1")
    assert load_kernels(float).compiled
    monkeypatch.delenv("TENSORFIT_NUMBA")
    assert not load_kernels(complex).compiled
    assert compile_kernels()
    assert load_kernels(complex).compiled


def test_a_time_limit_is_not_spent_on_numba(numba, monkeypatch):
    monkeypatch.setenv("TENSORFIT_NUMBA", "1")
    with time_limit(lambda: 20):
        assert not after(1000)
    # Another thread is compiling.
    with _backend._lock, time_limit(lambda: 1000):
        assert not after(1000)
    assert numba.calls == []


@pytest.mark.parametrize("error", [ImportError("needs another NumPy"), PermissionError()])
def test_a_numba_that_cannot_work_leaves_numpy(numba, monkeypatch, error):
    numba.load_from = mock.Mock(side_effect=error)
    monkeypatch.setenv("TENSORFIT_NUMBA", "1")
    operator = problems.heisenberg_chain(6) @ problems.heisenberg_chain(6)
    with pytest.warns(UserWarning, match="NumPy alone"):
        solver = ALSSolver().fit(operator, operator @ TensorTrain.random((2,) * 6, 2, 0))
    assert solver.converged_


@pytest.mark.usefixtures("numba")
def test_the_cache_depends_on_the_dtype_and_on_every_file_of_the_kernels(tmp_path, monkeypatch):
    source = shutil.copytree(
        _cache._SOURCE, tmp_path / "kernels", ignore=lambda *_: ["__pycache__"]
    )
    monkeypatch.setattr(_cache, "_SOURCE", source)
    folders = [_cache.cache_folder(np.dtype(dtype)) for dtype in (complex, float)]
    for path in source.glob("*.py"):
        path.write_bytes(path.read_bytes() + b"#")
        folders.append(_cache.cache_folder(np.dtype(float)))
    assert len(set(folders)) == len(folders) > 5


def test_two_writers_leave_one_whole_cache(tmp_path):
    folder = tmp_path / "cache"
    with _cache.replacing(folder) as first, _cache.replacing(folder) as second:
        for own, name in ((first, "a"), (second, "b")):
            own.mkdir()
            (own / name).touch()
        assert not folder.exists()
    assert [path.name for path in tmp_path.rglob("*")] == ["cache", "a"]


def test_the_second_svd_driver_follows_numbas_error(rng, monkeypatch):
    kernels, core = Kernels(float), rng.standard_normal((3, 4, 5))
    monkeypatch.setattr(kernels, "split", mock.Mock(side_effect=ValueError("failed to converge")))
    basis, carry = split(kernels, core)
    dense.assert_close(basis @ carry, core)


@compiled
def test_a_damaged_cache_is_passed_over_and_replaced(tmp_path):
    from tensorfit.kernels._numba import compile_into, load_from

    folder, arguments = tmp_path / "cache", ([Kernels.flip], np.dtype(float))
    assert not load_from(folder, *arguments)
    for pattern in ("*.nbi", "*.nbc"):
        compile_into(folder, *arguments)
        assert load_from(folder, *arguments)["flip"](np.ones((1, 2, 3))).shape == (1, 3, 2)
        (path,) = folder.rglob(pattern)
        path.write_bytes(b"")
        assert not load_from(folder, *arguments)


@compiled
def test_a_numba_that_is_turned_off_leaves_numpy():
    code = "import tensorfit as t; t.eigenpairs(t.problems.ising_chain(12))\n"
    code += "assert not t.compile_kernels()"
    variables = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], env=variables, check=True
    )


@compiled
@pytest.mark.parametrize("plain_passes", [1, 2])
@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(*systems.toggle(5), 1e-9),
        lambda: solve(*systems.radial(30), 1e-9),
        lambda: eigenpairs(problems.ising_chain(14), tol=1e-9)[1][0],
        lambda: evolve(1j * problems.ising_chain(8), TensorTrain.ones([2] * 8), 1, tol=1e-8)[0],
        lambda: steady_state(problems.toggle_switch(20), tol=1e-8),
    ],
)
def test_a_running_fit_changes_over_to_compiled_kernels(call, plain_passes, monkeypatch):
    expected, calls, update = call(), itertools.count(), Kernels.switch_if_due

    def late(self, *seconds):
        if seconds and next(calls) >= plain_passes - 1:
            update(self, *seconds)

    monkeypatch.setattr(Kernels, "switch_if_due", late)
    result = call()
    assert next(calls) > plain_passes
    assert min((result - expected).norm(), (result + expected).norm()) < 1e-6 * expected.norm()


@compiled
@pytest.mark.parametrize("dtype", [float, complex])
def test_compiled_kernels_give_the_plain_result(dtype, monkeypatch):
    assert load_kernels(dtype).compiled
    operator = problems.cookies(6, n_values=5)
    rhs = TensorTrain.random(operator.mode_sizes, 2, 0, dtype=dtype)
    fast = ALSSolver(tol=1e-10).fit(operator, rhs).solution_
    monkeypatch.setenv("TENSORFIT_NUMBA", "0")
    plain = ALSSolver(tol=1e-10).fit(operator, rhs).solution_
    dense.assert_close(dense.full(fast), dense.full(plain), 1e-7)
