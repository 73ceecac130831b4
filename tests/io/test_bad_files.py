import io
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from tensorfit import TensorTrain, load, save

from .files import DATA, edited, read, write

TRAIN = DATA / "v1_TensorTrain.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bad.npz"


def assert_refused(path, cause, **options):
    """A ValueError names the file and the cause, and less than a megabyte was allocated."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause) as caught:
            load(path, **options)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()
    assert str(path) in str(caught.value)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_a_missing_file_is_an_os_error(path):
    with pytest.raises(FileNotFoundError, match=r"bad\.npz"):
        load(path)


def test_truncation_anywhere(path):
    whole = TRAIN.read_bytes()
    for length in range(1, len(whole), 7):
        path.write_bytes(whole[:length])
        assert_refused(path, "truncated")


@pytest.mark.parametrize("savez", [np.savez, np.savez_compressed])
def test_a_damaged_byte_never_changes_the_values(savez, path):
    whole, expected = write(path, *read(TRAIN), savez).read_bytes(), load(TRAIN).cores
    messages = []
    for position, byte in enumerate(whole):
        path.write_bytes(whole[:position] + bytes([byte ^ 0x81]) + whole[position + 1 :])
        try:
            np.testing.assert_equal(load(path).cores, expected)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(whole) / 2
    assert all(str(path) in message for message in messages)


@pytest.mark.parametrize("content", [b"1,2\n3,4\n", npy(np.ones(3)), pickle.dumps([1.0])])
def test_foreign_files(content, path):
    path.write_bytes(content)
    assert_refused(path, "not a tensorfit file")


def test_an_empty_file(path):
    path.touch()
    assert_refused(path, "empty")


@pytest.mark.parametrize("arrays", [{}, {"x": np.ones(3)}])
def test_foreign_archives(arrays, path):
    np.savez(path, **arrays)
    assert_refused(path, "not a tensorfit file")


@pytest.mark.parametrize("text", [b"{", b"\xff", b"[" * 50_000], ids=["open", "binary", "deep"])
def test_a_header_that_is_no_json(text, path):
    assert_refused(write(path, text, {}), "not valid JSON")


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("TensorTrain", {"version": 3, "object": ...}, "version 3, newer.*Upgrade"),
        ("TensorTrain", {"version": 0}, "no format version 0"),
        ("TensorTrain", {"version": "1"}, "'version' is '1'"),
        ("TensorTrain", {"format": "other"}, "another format"),
        ("TensorTrain", {"object.type": "Ring"}, "'type' is 'Ring'.*upgrade"),
        ("TensorTrain", {"object.shape": ...}, "'shape' is missing"),
        ("TensorTrain", {"object.shape": [2, 0]}, "positive integers"),
        ("TensorTrain", {"object.shape": [2, 10**12]}, "'core_1' has shape"),
        ("TensorTrain", {"object.ranks": [2, 2, 1]}, "starts and ends with 1"),
        ("TensorTrain", {"core_1": ...}, "'core_1' is missing"),
        ("TensorTrain", {"core_0": np.full((1, 2, 2), np.nan)}, "'core_0' contains NaN"),
        ("TensorTrain", {"core_0": np.ones((1, 2, 2), complex)}, "dtype complex128"),
        ("TensorTrain", {"core_0": np.ones((1, 2, 2), object)}, "dtype object"),
        ("TuckerTensor", {"core": np.ones((2, 1))}, "'core' has shape"),
        ("KroneckerProduct", {"object.mode_sizes": [2, 10**9]}, "mode sizes.*max_bytes"),
        ("KroneckerProduct", {"object.ranks": [1, 10**9, 1]}, "ranks.*max_bytes"),
        ("KroneckerProduct", {"object.mode_sizes": [5, None]}, "which no mode has"),
        ("KroneckerProduct", {"blocks": [[2, 10**12], [1, 1]]}, "'entries' has shape"),
        ("KroneckerProduct", {"entries": [[0, 0], [0, 1], [1, 2], [0, 0]]}, "outside its size"),
        ("KroneckerProduct", {"entries": [[0, 0], [0, 0], [1, 1], [0, 0]]}, "repeated"),
        ("KroneckerProduct", {"terms": [[0, 0, 0, 0], [1, 0, 0, -1]]}, "negative index"),
        ("KroneckerProduct", {"terms": [[0, 0, 0, 0], [1, 0, 0, 2]]}, "does not exist"),
        ("KroneckerProduct", {"terms": [[0, 0, 0, 0], [1, 0, 0, 0]]}, "block of size 2"),
        ("KroneckerProduct", {"terms": [[0, 0, 1, 0], [1, 0, 0, 1]]}, "outside the ranks"),
        ("KroneckerProduct", {"terms": [[1, 0, 0, 1], [0, 0, 0, 0]]}, "must be sorted"),
        ("KroneckerProduct", {"weights": [1e300] * 2, "values": [1e300] * 4}, "overflows"),
        ("ALSSolver", {"object.parameters.tol": {"code": "1"}}, "'tol' is"),
        ("ALSSolver", {"object.fit.residual": -1.0}, "'residual' is"),
        ("ALSSolver", {"object.fit.n_iter": -1}, "'n_iter' is"),
        ("ALSSolver", {"object.fit.history": [1]}, "'history' is"),
        ("ALSSolver", {"history_time": np.zeros(999)}, "'history_time' has shape"),
        ("unfitted", {"object.parameters.random_state.generator.state": "x"}, "state of PCG64"),
        ("unfitted", {"object.parameters.random_state.generator.increment": "0x2"}, "PCG64"),
    ],
)
def test_inconsistent_contents(name, changes, cause, tmp_path):
    changes = {
        key: np.array(value, np.int64) if key in ("blocks", "entries", "terms") else value
        for key, value in changes.items()
    }
    assert_refused(edited(tmp_path, name, changes), cause)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weights": np.full(4, 2.0)}, "'dense' is True"),
        ({"terms": np.array([[0, 0, 0, 0], [0, 0, 0, 1], [1, 0, 0, 2], [1, 1, 0, 3]])}, "'dense'"),
        ({"object.ranks": [1, 10**8, 1]}, "dense cores.*max_bytes"),
        ({"values": np.full(24, complex(0, np.inf))}, "'values' contains NaN or inf"),
    ],
)
def test_inconsistent_dense_cores(changes, cause, tmp_path):
    assert_refused(edited(tmp_path, "TTOperator", changes, version=2), cause)


def test_an_array_header_that_claims_more_than_follows(tmp_path):
    path = edited(tmp_path, "TensorTrain", {"object.shape": [10**8, 3], "core_0": ...})
    with zipfile.ZipFile(path, "a") as archive, archive.open("core_0.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (1, 10**8, 2)}
        np.lib.format.write_array_header_1_0(member, header)
        member.write(bytes(32))
    assert_refused(path, "claims 1,600,000,000 bytes, but the file holds 32")


@pytest.mark.parametrize("packed", [100, 2**30])
def test_a_directory_that_claims_more_than_the_file_holds(packed, path):
    content = bytearray(TRAIN.read_bytes())
    # The packed and the unpacked size stand 20 bytes into an entry of the ZIP directory.
    struct.pack_into("<II", content, content.rindex(b"PK\x01\x02") + 20, packed, 2**30)
    path.write_bytes(content)
    assert_refused(path, "more than the file holds")


def test_an_oversized_header(path):
    assert_refused(write(path, b" " * 2**23, {}, np.savez_compressed), "header claims 8,388,")


@pytest.mark.parametrize("savez", [np.savez, np.savez_compressed])
def test_max_bytes_limits_the_unpacked_size(savez, path):
    save(path, TensorTrain.rank_one([np.ones(500_000)]))
    write(path, *read(path), savez)
    assert_refused(path, "max_bytes=3,999,999. Raise max_bytes", max_bytes=3_999_999)
    assert load(path, max_bytes=4_001_000).shape == (500_000,)


def test_max_bytes_is_checked():
    with pytest.raises(TypeError, match="max_bytes must be an integer"):
        load(TRAIN, max_bytes="1 GB")
