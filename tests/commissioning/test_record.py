"""`edge record`, on a pty and a real broker."""

import json
import resource
import signal
import subprocess

import numpy as np
import pytest

from edge.recordings import Dialect, Recording
from edge.simulate.motor import Motor
from tests.support.files import CAPACITY, WINDING, drive, write, write_table
from tests.support.live import EDGE, STATUS, end, until


def start(plant, source, name, *flags):
    """The installed command, once it is listening."""
    command = [EDGE, "record", plant.config, source, plant.folder / name, *map(str, flags)]
    command = ["env", "--default-signal=HUP", *command]  # even if the tests run under nohup
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    plant.callback(end, process)
    assert any("Ctrl-C" in line for line in iter(process.stderr.readline, ""))
    return process


def finish(process):
    out, err = process.communicate(timeout=30)
    assert process.returncode == 0, err
    return out


def read(path, *channels):
    chunks = list(Recording(path, Dialect(), channels).chunks())
    return np.concatenate([c.block.values for c in chunks]), np.concatenate([c.gaps for c in chunks])


def played(folder, rows=10_000):
    write_table(folder / "in.csv", x=np.arange(rows) / 8, label=["ok"] * rows)
    return write(folder / "edge.toml", '[sources.old]\nkind = "file"\npath = "in.csv"\nspeed = 0\n')


def test_a_recording_trains_and_replays(plant):
    plant.configure(drive("frames") + WINDING)
    motor = Motor()
    currents = motor.run(12_100)
    recorder = start(plant, "drive", "ok.csv.gz", "--rows", 12_000)
    frames = list(plant.frames(currents))
    plant.cable.write(b"".join(frames[:100] + frames[101:]))
    assert "12,000 rows, 1 gap, 0 dropped, 1 lost" in finish(recorder)
    path = plant.folder / "ok.csv.gz"
    values, gaps = read(path, "ia", "ib", "ic")
    assert np.array_equal(values, np.delete(currents, slice(5000, 5050), 0)[:12_000].astype(np.float32))
    assert np.flatnonzero(gaps).tolist() == [5000]

    subprocess.run([EDGE, "train", plant.config, "winding", path], check=True, capture_output=True)
    last = subprocess.check_output([EDGE, "replay", plant.config, "winding", path, "--last"])
    assert json.loads(last).items() >= {"state": "normal", "row": 11_999}.items()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_a_whole_file(plant, number):
    plant.configure(drive(extra="scale = 2"))
    recorder, path = start(plant, "drive", "some.csv"), plant.folder / "some.csv"
    plant.send_lines([[1, 2, 3]] * 50)
    until(lambda: path.stat().st_size)
    plant.cable.write(b"1,2,3\n1,2")
    recorder.send_signal(number)
    out = finish(recorder)
    values, _ = read(path, "ia", "ib", "ic")
    assert f"{len(values)} rows" in out and (values == [2, 4, 6]).all()


def test_a_running_daemon_keeps_its_connection(plant):
    plant.configure(CAPACITY)
    plant.start()
    plant.source("lab", lambda lab: lab["connected"])
    recorder = start(plant, "lab", "cell.csv", "--rows", 5)
    for cycle in range(5):
        plant.scada.send("lab/cell", {"cycle": cycle, "capacity_ah": 2.0})
    finish(recorder)
    assert read(plant.folder / "cell.csv", "cycle")[0].ravel().tolist() == [0, 1, 2, 3, 4]
    assert plant.source("lab", lambda lab: lab["rows"] == 5)["gaps"] == 0
    assert "trying again" not in plant.log and plant.scada.latest(STATUS)["online"]


def test_one_asset_is_chosen_from_a_fleet(plant, edge):
    plant.configure(CAPACITY.replace("lab/cell", "lab/+").replace('"cell"', '"+"'))
    assert edge("record", plant.config, "lab", plant.folder / "all.csv").refused("--asset")
    recorder = start(plant, "lab", "b.csv", "--asset", "b", "--rows", 3)
    for cycle in range(3):
        for asset, capacity in (("a", 1.5), ("b", 2.5)):
            plant.scada.send(f"lab/{asset}", {"cycle": cycle, "capacity_ah": capacity})
    finish(recorder)
    assert read(plant.folder / "b.csv", "capacity_ah")[0].ravel().tolist() == [2.5] * 3


def test_unnamed_channels_are_found_in_the_first_message(plant):
    plant.configure('[sources.lab]\nkind = "mqtt"\ntopic = "lab/oil"\n')
    plant.scada.send("lab/oil", {"lab": {"tbn": 9.0}, "by": "Ann"}, retain=True)
    recorder = start(plant, "lab", "oil.csv", "--rows", 1)
    plant.scada.send("lab/oil", {"lab": {"tbn": 8.5}, "by": "Ann"})
    finish(recorder)
    assert read(plant.folder / "oil.csv", "lab.tbn")[0].tolist() == [[8.5]]


def test_silence_and_bad_calls_leave_no_file(plant, edge):
    plant.configure(drive())
    record = lambda *flags: edge("record", plant.config, "drive", plant.folder / "out.csv", *flags)  # noqa: E731
    assert record("--seconds", 0.1).refused("nothing was recorded", "no readings came")
    assert record("--channels", "ia,id").refused("no channel 'id'")
    assert record("--asset", "a").refused("wildcard")
    assert record("--rows", 0).refused("--rows")
    assert edge("record", plant.config, "drve", plant.folder / "out.csv").refused("did you mean 'drive'")
    assert edge("record", plant.config, "drive", plant.folder / "no/out.csv").refused("cannot be written")
    plant.cable.unplug()
    assert record().refused("is it plugged in?")
    assert not (plant.folder / "out.csv").exists()


def test_a_file_is_never_replaced(edge, tmp_path):
    config = played(tmp_path)
    before = (tmp_path / "in.csv").read_bytes()
    assert edge("record", config, "old", tmp_path / "in.csv").refused("exists")
    assert (tmp_path / "in.csv").read_bytes() == before


def test_it_ends_with_its_source_or_at_the_cap(edge, tmp_path):
    config = played(tmp_path)
    assert "10,000 rows" in edge("record", config, "old", tmp_path / "all.csv").out
    assert "reached its cap" in edge("record", config, "old", tmp_path / "some.csv", "--max-mb", 0.15).out
    values, _ = read(tmp_path / "some.csv", "x")
    assert 75_000 < (tmp_path / "some.csv").stat().st_size <= 150_000
    assert np.array_equal(values.ravel(), np.arange(len(values)) / 8)


def test_a_full_disk_keeps_the_rows_before_it(tmp_path):
    done = subprocess.run(
        [EDGE, "record", played(tmp_path), "old", tmp_path / "out.csv"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "cannot be written" in done.stderr and "Traceback" not in done.stderr
    assert f"{len(read(tmp_path / 'out.csv', 'x')[0]):,} rows" in done.stdout
    assert (tmp_path / "out.csv").read_text().endswith("\n")


def test_a_key_with_no_effect_is_a_warning_and_a_problem_is_printed(plant, edge):
    plant.configure(CAPACITY.replace('topic = "lab/cell"', 'topic = "lab/cell"\nmax_assets = 3'))
    checked = edge("check", plant.config)
    assert checked.code == 0 and "sources.lab.max_assets has no effect" in checked.out
    recorder = start(plant, "lab", "cell.csv", "--rows", 1)
    plant.scada.send("lab/cell", {"cycle": 1, "capacity_ah": "00C8"})
    assert "Problem: capacity_ah is missing" in finish(recorder)
