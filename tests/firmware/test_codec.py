import struct
import zlib

import numpy as np
import pytest
from cobs import cobs
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import Decoder, DecoderCounts, Frame, FrameError, encode


def wire(seq, time_us=None):
    samples = np.arange(seq % 100, seq % 100 + 6, dtype=np.int16).reshape(2, 3)
    return encode(Frame(samples, seq, seq * 2000 if time_us is None else time_us, 1000.0))


def sealed(body):
    return b"\0" + cobs.encode(body + struct.pack("<I", zlib.crc32(body))) + b"\0"


def test_version_1_bytes_never_change():
    body = bytes.fromhex("01 01 00 02 0100 07000000 e803000000000000 00007a44 0100 feff")
    assert encode(Frame(np.array([[1, -2]], np.int16), 7, 1000, 1000.0)) == sealed(body)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<i4", "<f4"])
def test_round_trip(dtype):
    samples = (np.random.default_rng(0).normal(size=(50, 4)) * 1000).astype(dtype)
    (frame,) = Decoder().feed(encode(Frame(samples, 5, 2**40, 250.0, gap=True)))
    assert np.array_equal(frame.samples, samples)
    assert (frame.seq, frame.time_us, frame.rate_hz, frame.gap) == (5, 2**40, 250.0, True)


@given(st.lists(st.binary(max_size=60), min_size=3, max_size=3), st.integers(1, 90))
def test_noise_between_frames_costs_no_frame_however_the_stream_is_cut(noise, size):
    stream = b"".join(junk + wire(seq) for seq, junk in enumerate(noise))
    decoder = Decoder()
    frames = [f for at in range(0, len(stream), size) for f in decoder.feed(stream[at : at + size])]
    assert [(f.seq, f.gap) for f in frames] == [(0, False), (1, False), (2, False)]


def test_any_flipped_bit_loses_that_frame_alone():
    for bit in range(8, 8 * len(wire(1)) - 8):
        damaged = bytearray(wire(1))
        damaged[bit // 8] ^= 1 << bit % 8
        decoder = Decoder()
        frames = decoder.feed(wire(0) + damaged + wire(2))
        assert [(f.seq, f.gap) for f in frames] == [(0, False), (2, True)]
        assert decoder.counts.lost == 1
        assert decoder.counts.damaged >= 1


def test_a_wrapping_sequence_is_no_loss_and_a_reset_is_a_restart():
    decoder = Decoder()
    frames = decoder.feed(wire(2**32 - 1, 10) + wire(0, 20) + wire(4, 30) + wire(0, 0))
    assert [f.gap for f in frames] == [False, False, True, True]
    assert decoder.counts == DecoderCounts(frames=4, lost=3, restarts=1)


def test_endless_noise_is_counted_once_and_not_kept():
    decoder = Decoder()
    for _ in range(100):
        assert decoder.feed(b"x" * 3000) == []
        assert len(decoder._partial) < 4200
    assert len(decoder.feed(wire(0))) == 1
    assert decoder.counts.damaged == 1


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"\x02" + bytes(30), "version 2"),
        (b"\x01\x01", "shorter than its header"),
        (struct.pack("<BBBBHIQf", 1, 9, 0, 1, 1, 0, 0, 1) + bytes(2), "sample type 9"),
        (struct.pack("<BBBBHIQf", 1, 1, 0, 3, 5, 0, 0, 1) + bytes(2), "2 sample bytes for 5 rows"),
        (struct.pack("<BBBBHIQf", 1, 1, 0, 1, 1, 0, 0, float("nan")) + bytes(2), "rate of nan"),
    ],
)
def test_a_sound_crc_does_not_excuse_a_bad_header(body, cause):
    decoder = Decoder()
    assert decoder.feed(sealed(body)) == []
    assert cause in decoder.last_error


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.zeros((2, 2)), "float64"),
        (np.zeros(4, np.int16), "shape"),
        (np.zeros((1, 65), np.int16), "65 channels"),
        (np.zeros((2049, 1), np.int16), "at most 4096"),
    ],
)
def test_encode_names_what_does_not_fit(samples, cause):
    with pytest.raises(FrameError, match=cause):
        encode(Frame(samples, 0, 0))
