import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import firmware_bridge
from firmware_bridge import Decoder, Frame, encode

HERE = Path(__file__).parent
LIBRARY = Path(firmware_bridge.__file__).parent / "EdgeFrame"
SOURCE = LIBRARY / "src" / "edge_frame.c"
SKETCH = LIBRARY / "examples" / "MotorCurrent"
STRICT = ["-Wall", "-Wextra", "-Werror", f"-I{SOURCE.parent}"]
C99 = ["-std=c99", "-pedantic", "-Wconversion", *STRICT]


def build(compiler, *arguments):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    subprocess.run([compiler, *arguments], check=True)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("c") / "encode"
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    build("gcc", *C99, *checks, HERE / "encode_stdin.c", SOURCE, "-o", path)
    return path


@pytest.mark.parametrize(("code", "dtype"), [(1, np.int16), (2, np.int32), (3, np.float32)])
@pytest.mark.parametrize(("rows", "channels"), [(1, 1), (20, 3), (16, 64)])
def test_c_and_python_write_the_same_bytes(program, code, dtype, rows, channels):
    blocks = (np.random.default_rng(1).normal(size=(5, rows, channels)) * 5000).astype(dtype)
    blocks[1] = 0
    blocks[3].view(np.uint8)[:] = 0x41  # no zero at all: the longest COBS groups
    command = [program, str(code), str(channels), str(rows)]
    stream = subprocess.run(command, input=blocks.tobytes(), capture_output=True, check=True).stdout

    assert np.array_equal([frame.samples for frame in Decoder().feed(stream)], blocks)
    assert stream == b"".join(
        encode(Frame(block, seq, 2**33 + seq * rows * 1000, 1000.0, gap=seq == 2))
        for seq, block in enumerate(blocks)
    )


def test_every_length_around_a_full_cobs_group(program):
    for rows in range(118, 132):
        block = np.full((rows, 1), 0x4141, np.int16)
        done = subprocess.run([program, "1", "1", str(rows)], input=block.tobytes(), capture_output=True)
        assert done.stdout == encode(Frame(block, 0, 2**33, 1000.0))


@pytest.mark.parametrize("arguments", ["1 3 8 1", "1 65 1", "1 1 2049", "7 1 1"])
def test_c_refuses_what_does_not_fit(program, arguments):
    done = subprocess.run([program, *arguments.split()], input=bytes(8192), capture_output=True)
    assert (done.returncode, done.stdout) == (3, b"")


def test_the_encoder_needs_no_heap(tmp_path):
    build("gcc", *C99, "-c", SOURCE, "-o", tmp_path / "frame.o")
    needed = subprocess.check_output(["nm", "-u", "-j", tmp_path / "frame.o"], text=True).split()
    assert set(needed) <= {"memcpy", "__stack_chk_fail", "__stack_chk_guard"}


@pytest.mark.parametrize("room", [1, 0])
def test_the_sketch_keeps_time_and_marks_a_stall(tmp_path, room):
    build("gcc", *C99, "-c", SOURCE, "-o", tmp_path / "frame.o")
    flags = [*STRICT, f"-I{SKETCH}", f"-DROOM={room}"]
    build("g++", *flags, HERE / "fake_board.cpp", tmp_path / "frame.o", "-o", tmp_path / "go")
    decoder = Decoder()
    frames = decoder.feed(subprocess.check_output([tmp_path / "go"]))

    assert len(frames) > 100
    assert frames[0].time_us < 2**32 < frames[-1].time_us
    assert all((frame.samples == [100, 200, 300]).all() for frame in frames)
    steps = np.diff([frame.time_us for frame in frames])
    assert [frame.gap for frame in frames[1:]] == list(steps != 8000)
    assert sum(frame.gap for frame in frames) == 1
    assert decoder.counts.damaged == decoder.counts.restarts == 0


def test_on_a_simulated_uno_every_sample_is_on_time_and_arrives(tmp_path):
    avr = Path("/usr/share/arduino/hardware/arduino/avr")
    if not (avr.exists() and Path("/usr/include/simavr").exists()):
        pytest.skip("needs the Arduino AVR core and libsimavr-dev")
    core = avr / "cores/arduino"
    uno = [
        "-mmcu=atmega328p",
        "-DF_CPU=16000000L",
        "-Os",
        "-flto",
        "-I",
        core,
        "-I",
        avr / "variants/standard",
    ]
    build("avr-gcc", *uno, *C99, "-c", SOURCE, "-o", tmp_path / "frame.o")
    sketch = ["-std=gnu++11", "-include", "Arduino.h", "-x", "c++", SKETCH / "MotorCurrent.ino"]
    build("avr-g++", *uno, *STRICT, "-c", *sketch, "-o", tmp_path / "sketch.o")
    needed = (
        "main.cpp HardwareSerial.cpp HardwareSerial0.cpp Print.cpp abi.cpp wiring.c wiring_analog.c hooks.c"
    )
    parts = [*(core / name for name in needed.split()), tmp_path / "frame.o", tmp_path / "sketch.o"]
    build(
        "avr-gcc",
        *uno,
        "-w",
        "-std=gnu++11",
        "-fno-exceptions",
        "-Wl,--gc-sections",
        *parts,
        "-o",
        tmp_path / "uno.elf",
    )
    build("gcc", "-I/usr/include/simavr", HERE / "simulated_uno.c", "-lsimavr", "-o", tmp_path / "uno")
    subprocess.run([tmp_path / "uno", "uno.elf", "wire", "times"], cwd=tmp_path, check=True)

    decoder = Decoder()
    frames = decoder.feed((tmp_path / "wire").read_bytes())
    assert [frame.seq for frame in frames] == list(range(len(frames))) and len(frames) >= 123
    assert not any(frame.gap for frame in frames) and decoder.counts.damaged == 0
    assert all(np.abs(frame.samples - [204, 409, 613]).max() <= 1 for frame in frames)
    began_us = np.loadtxt(tmp_path / "times")[-900:]
    spread_us = np.ptp(began_us - 1000 * np.arange(900))
    print(f"samples are within {spread_us:.1f} µs of their grid")
    assert spread_us < 25
