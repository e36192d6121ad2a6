import pickle
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.errors import EdgeError
from edge.modelfile import Model, load_model, save_model

MODEL = Model({"kind": "states", "channels": ["a"]}, {"means": np.arange(6.0).reshape(2, 3)}, ("normal",))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "m.model"


def test_round_trip(path):
    save_model(MODEL, path)
    model = load_model(path)
    assert (model.fitted_with, model.labels) == (MODEL.fitted_with, MODEL.labels)
    assert np.array_equal(model.array("means", None, 3), MODEL.arrays["means"])
    with pytest.raises(EdgeError, match="wrong shape"):
        model.array("means", None, 4)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "not a model file"),
        (lambda data: pickle.dumps(MODEL), "not a model file"),
        (lambda data: data[:-3], "checksum"),
        (lambda data: data[:8] + b"\x09" + data[9:], "format 9"),
        (lambda data: data + bytes(33 << 20), "over the limit"),
    ],
)
def test_a_spoilt_file_is_named(path, spoil, cause):
    save_model(MODEL, path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(EdgeError, match=cause):
        load_model(path)


@given(st.integers(0, 120), st.binary(min_size=1, max_size=4))
def test_damage_behind_a_sound_checksum_is_refused_or_harmless(path, at, junk):
    save_model(MODEL, path)
    data = path.read_bytes()
    body = data[16 : 16 + at] + junk + data[16 + at + len(junk) :]
    path.write_bytes(data[:12] + struct.pack("<I", zlib.crc32(body)) + body)
    try:
        assert all(np.isfinite(array).all() for array in load_model(path).arrays.values())
    except EdgeError as error:
        assert "damaged" in str(error)
