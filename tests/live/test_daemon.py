import json
import signal
import subprocess
import time

import numpy as np
import pytest

from edge.simulate.motor import Motor
from tests.support.files import CAPACITY, WINDING, drive, write_currents, write_table
from tests.support.live import EDGE, HEALTH, PROGNOSIS, STATUS, until

RIPPLE = """
[monitors.ripple]
kind = "degradation"
asset = "pump-1"
source = "drive"
channels = ["ib"]
features = { kind = "stats", window = 100 }
limit = 9
"""


@pytest.fixture
def motor(edge, plant):
    plant.configure(drive() + WINDING)
    healthy = write_currents(plant.folder / "healthy.csv", Motor().run(20_000))
    assert edge("train", plant.config, "winding", healthy).code == 0
    return Motor(seed=1)


def cycle(plant, number):
    plant.scada.send("lab/cell", {"cycle": number, "capacity_ah": 2 - 0.005 * number})


def test_messages_are_numbered_stamped_retained_and_shared_sources_feed_every_monitor(plant, motor):
    plant.configure(drive() + WINDING + RIPPLE)
    plant.start()
    plant.send_lines(motor.run(1000))
    health = plant.scada.count(HEALTH, 5)
    ripple = plant.scada.count("edge/pi/pump-1/ripple/prognosis", 10)

    assert [message["seq"] for message in health] == list(range(5))
    assert {(m["v"], m["boot"]) for m in health + ripple} == {(1, plant.scada.on(STATUS)[0]["boot"])}
    assert all(isinstance(m["ts"], int) and abs(m["ts"] / 1000 - time.time()) < 60 for m in health)
    assert ripple[-1]["level"] == pytest.approx(4 / 2**0.5, rel=0.03)
    newcomer = plant.subscriber()
    assert newcomer.latest(HEALTH)["seq"] >= 4
    assert newcomer.latest(STATUS)["online"] is True


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_sends_what_is_due_says_offline_and_exits_0(plant, number):
    plant.configure(CAPACITY, every_s=3600, mqtt="status_every_s = 0.1")
    plant.start()
    for at in range(30):
        cycle(plant, at)
    plant.source("lab", lambda source: source["rows"] == 30)
    plant.daemon.send_signal(number)
    assert plant.daemon.wait(20) == 0
    assert plant.scada.latest(STATUS, lambda status: not status["online"])["sources"]["lab"]["rows"] == 30
    assert plant.scada.on(PROGNOSIS)[-1]["rul"] == pytest.approx(91, rel=0.05)
    assert len(plant.scada.on(PROGNOSIS)) < 5


def test_a_kill_leaves_the_will_and_the_next_boot_differs(plant):
    plant.configure(CAPACITY)
    plant.start()
    plant.daemon.kill()
    will = plant.scada.latest(STATUS, lambda status: not status["online"])
    assert plant.subscriber().latest(STATUS) == will
    plant.start()
    assert plant.scada.latest(STATUS, lambda status: status["online"])["boot"] != will["boot"]


def test_a_pulled_cable_is_stale_and_is_picked_up_again(plant, motor):
    plant.configure(drive(extra="stale_after_s = 0.7") + WINDING)
    plant.cable.unplug()
    plant.start()
    assert "plugged in?" in plant.source("drive", lambda source: not source["connected"])["error"]
    for _ in range(2):
        plant.cable.plug()
        plant.source("drive", lambda source: source["connected"])
        before = len(plant.scada.on(HEALTH))
        plant.send_lines(motor.run(500))
        until(lambda: any(m["quality"] == "good" for m in plant.scada.on(HEALTH)[before:]))  # noqa: B023
        plant.cable.unplug()
        assert plant.scada.latest(HEALTH, lambda message: message["quality"] == "stale")["state"] == "normal"
        plant.source("drive", lambda source: not source["connected"])


def test_bad_input_is_counted_logged_sparingly_and_poisons_nothing(plant, motor):
    plant.configure(drive("frames") + WINDING + CAPACITY)
    plant.start()
    currents = motor.run(4000)
    currents[1234, 0] = np.nan
    frames = list(plant.frames(currents))
    frames[10] = frames[10][:40] + b"\x55" + frames[10][41:]
    frames[30] = frames[30][:100]
    plant.cable.write(b"ets Jun  8 2016 rst:0x1\r\n" + b"".join(frames))
    for at in range(40):
        cycle(plant, at)
        plant.scada.send("lab/cell", b"{not json")
    plant.scada.send("lab/cell", b'{"cycle": 40, "capacity_ah": NaN}')
    plant.scada.send("lab/cell", b"[" + b"1," * 600_000 + b"1]")
    cycle(plant, 41)

    lab = plant.source("lab", lambda source: source["rows"] == 42)
    serial = plant.source("drive", lambda source: source["rows"] == 3900)
    assert (lab["malformed"], lab["missing"]) == (41, 1)
    assert (serial["malformed"], serial["lost"], serial["missing"]) == (3, 2, 1)
    assert {message["state"] for message in plant.scada.on(HEALTH)} == {"normal"}
    assert plant.scada.count(PROGNOSIS, 42)[41]["rul"] == pytest.approx(79, rel=0.05)
    assert plant.log.count("WARNING") <= 6


def test_a_retained_reading_is_not_a_measurement(plant):
    plant.scada.send("lab/cell", {"cycle": 1, "capacity_ah": 2}, retain=True)
    plant.configure(CAPACITY)
    plant.start()
    assert plant.source("lab", lambda source: source["repeated"] == 1)["rows"] == 0


def test_it_works_through_an_outage_and_subscribes_again(plant, motor):
    plant.configure(drive() + WINDING + CAPACITY)
    plant.broker.stop()
    plant.start(wait=False)
    until(lambda: "is running" in plant.log, 120)
    plant.send_lines(motor.run(1000, "bearing"))
    for rows in (1, 2):
        plant.broker.start()
        scada = plant.scada = plant.subscriber()
        assert scada.latest(HEALTH)["state"] == "unknown"
        plant.source("lab", lambda source: source["connected"])
        cycle(plant, rows)
        plant.source("lab", lambda source, rows=rows: source["rows"] == rows)
        plant.broker.stop()
    plant.daemon.terminate()
    assert plant.daemon.wait(20) == 0


def test_json_from_a_recorded_file(plant):
    write_table(plant.folder / "cell.csv", cycle=range(50), capacity_ah=2 - 0.005 * np.arange(50))
    source = CAPACITY.replace('"mqtt"\ntopic = "lab/cell"', '"file"\npath = "cell.csv"\nspeed = 0')
    plant.configure(source, mqtt='format = "json"')
    plant.scada = plant.subscriber(decode=json.loads)
    plant.start()
    assert plant.scada.count(PROGNOSIS, 50)[49]["rul"] == pytest.approx(71, rel=0.05)


def test_the_demo_shows_a_fault_and_a_falling_life():
    done = subprocess.run([EDGE, "demo", "--seconds", "10"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = [line.split() for line in done.stdout.splitlines()]
    states = [words[3] for words in lines if words[2].endswith("winding/health")]
    assert (states[0], states[-1]) == ("normal", "short_a")
    assert (
        200
        < [int(words[5]) for words in lines if words[2].endswith("oil/prognosis") and "rul" in words][-1]
        < 400
    )
