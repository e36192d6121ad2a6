import json

import msgpack
import numpy as np
import pytest

from edge.mqtt.encodings import ENCODINGS

DECODERS = {"sparkplug": msgpack.unpackb, "msgpack": msgpack.unpackb, "json": json.loads}


@pytest.mark.parametrize("name", ENCODINGS)
@pytest.mark.parametrize("large", [1e30, 1e50])
def test_every_payload_could_be_json(name, large):
    message = {
        "ts": 1_800_000_000_123,
        "n": np.int64(3),
        "p": {1: np.float32(0.5)},
        "x": [np.nan, -np.inf, large],
    }
    expected = {"ts": 1_800_000_000_123, "n": 3, "p": {"1": 0.5}, "x": [None, None, pytest.approx(large)]}
    assert DECODERS[name](ENCODINGS[name](message)) == expected
