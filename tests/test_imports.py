"""Optional packages are imported on first use, and their absence is explained."""

import subprocess
import sys

import pytest

from tensorfit import TensorTrain, interop, plotting

OPTIONAL = {"matplotlib", "teneva", "tensorly", "torch", "torchtt", "dask", "distributed"}


def test_import_loads_every_public_name_and_no_optional_package():
    script = (
        "import sys, tensorfit; "
        "tensorfit.interop.load_mat, tensorfit.plotting.plot_ranks; "
        "[getattr(tensorfit, name) for name in tensorfit.__all__]; "
        "print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    loaded = {name.partition(".")[0] for name in output.split()}
    assert "tensorfit" in loaded
    assert not loaded & OPTIONAL


@pytest.mark.parametrize(
    ("function", "package"),
    [
        (interop.to_tensorly, "tensorly"),
        (interop.from_tensorly, "tensorly"),
        (interop.to_torchtt, "torchTT"),
        (interop.from_torchtt, "torchTT"),
        (plotting.plot_ranks, "matplotlib"),
        (plotting.plot_slice, "matplotlib"),
    ],
)
def test_a_missing_package_is_named(monkeypatch, function, package):
    for name in [*OPTIONAL, *sys.modules]:
        if name.partition(".")[0] in OPTIONAL:
            monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"Install it with: pip install {package}$"):
        function(TensorTrain.rank_one([[1, 2], [3, 4]]))
