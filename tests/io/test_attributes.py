"""An estimator with other fitted attributes needs only its entry in the table of layouts."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator

from tensorfit import TensorTrain, TuckerTensor, load, save
from tensorfit.io import _estimators, _files
from tensorfit.io._attributes import ARRAY, PLAIN, TENSOR_LIST

from .files import read, write


class Spectrum(BaseEstimator):
    def __init__(self, method="new"):
        self.method = method


@pytest.fixture
def fitted(monkeypatch):
    stored = {"values": ARRAY, "vectors": TENSOR_LIST, "note": PLAIN}
    derived = {"note": lambda fit: f"{len(fit.values_)} pairs"}
    layout = _estimators.Layout(Spectrum, stored, derived, former={"method": "old"})
    monkeypatch.setitem(_estimators.ESTIMATORS, "Spectrum", layout)
    monkeypatch.setitem(_files._CLASSES, "Spectrum", Spectrum)
    estimator = Spectrum()
    estimator.values_ = np.array([[1j, np.nan], [2, 3]])
    estimator.vectors_ = [cls.random((3, 4), 2, 0) for cls in (TensorTrain, TuckerTensor)]
    estimator.note_ = ("done", 2)
    return estimator


def test_arrays_and_lists_of_tensors_come_back(fitted, tmp_path):
    save(path := tmp_path / "fit.npz", fitted)
    copy = load(path)
    assert (copy.method, copy.note_) == ("new", ("done", 2))
    np.testing.assert_array_equal(copy.values_, fitted.values_, strict=True)
    np.testing.assert_equal(copy.vectors_[0].cores, fitted.vectors_[0].cores)
    np.testing.assert_equal(copy.vectors_[1].factors, fitted.vectors_[1].factors)


def test_an_earlier_file_gets_former_parameters_and_derived_attributes(fitted, tmp_path):
    save(path := tmp_path / "fit.npz", fitted)
    header, arrays = read(path)
    del header["object"]["parameters"]["method"], header["object"]["fit"]["note"]
    copy = load(write(path, header, arrays))
    assert (copy.method, copy.note_) == ("old", "2 pairs")


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("values", [4], "'values' has shape"), ("vectors", [1], "a list of tensors")],
)
def test_fields_that_do_not_fit_are_refused(fitted, name, value, cause, tmp_path):
    save(path := tmp_path / "fit.npz", fitted)
    header, arrays = read(path)
    header["object"]["fit"][name] = value
    with pytest.raises(ValueError, match=cause):
        load(write(path, header, arrays))
