"""Outages, crashes and broken disks, on the real process."""

import resource
import sqlite3
import subprocess
import time

import numpy as np
import psutil
import pytest

from edge.simulate.motor import Motor
from firmware_bridge import Frame, encode
from tests.support.crashes import WEAR, crash_often
from tests.support.files import CAPACITY, ROOT, WINDING, drive, write, write_currents
from tests.support.live import EDGE, HEALTH, PROGNOSIS, STATUS, Proxy, end, until

HISTORY, SUMMARY = f"{PROGNOSIS}/history", "edge/pi/cell/summary"


def cycles(plant, start, stop):
    rng = np.random.default_rng(start)
    plant.send_lines([(at, 2 - 0.001 * at + rng.normal(0, 0.005)) for at in range(start, stop)])


@pytest.mark.parametrize("outage", ["cut", "swallow"])
def test_after_an_outage_the_present_comes_first_and_then_everything_in_order(plant, outage):
    with Proxy(plant.broker) as proxy:
        # With the usual wait for a status, the source could go stale first, and that message has a number too.
        plant.configure(
            WEAR, url=proxy.url, mqtt="keepalive_s = 2\nhistory_per_s = 100\nstatus_every_s = 0.2"
        )
        plant.start()
        cycles(plant, 0, 10)
        plant.scada.count(PROGNOSIS, 10)
        plant.scada.latest(
            STATUS, lambda status: status["outbox"]["queued"] == 0 and status["sources"]["lab"]["rows"]
        )
        proxy.mode = outage
        cycles(plant, 10, 160)
        until(lambda: "trying again" in plant.log)
        plant.wait_until_idle()
        mark = len(plant.scada.raw)
        proxy.mode = "open"
        plant.scada.count(HISTORY, 150)

    after = [message for message in plant.scada.raw[mark:] if message.topic != STATUS]
    assert after[0].topic == PROGNOSIS
    assert plant.scada.on(PROGNOSIS)[10]["seq"] >= 159
    assert [message["seq"] for message in plant.scada.on(HISTORY)][:150] == list(range(10, 160))
    assert after[-1].timestamp - after[1].timestamp > 1.0
    assert plant.subscriber().latest(PROGNOSIS) and not plant.subscriber().on(HISTORY)


def test_a_clean_restart_goes_on_exactly_and_delivers_its_backlog(edge, plant):
    with Proxy(plant.broker) as proxy:
        proxy.mode = "cut"
        plant.configure(WEAR, url=proxy.url)
        plant.start(wait=False)
        until(lambda: "is running" in plant.log, 120)
        cycles(plant, 0, 100)
        plant.wait_until_idle()
        plant.stop()
        proxy.mode = "open"
        plant.start()
        cycles(plant, 100, 101)
        resumed = plant.scada.latest(PROGNOSIS, lambda message: message["quality"] == "good")
        first = next(message for message in plant.scada.raw if message.topic != STATUS)
        assert (first.topic, plant.scada.on(PROGNOSIS)[0]["outlook"]) == (PROGNOSIS, "degrading")
        assert [message["seq"] for message in plant.scada.count(HISTORY, 100)] == list(range(100))
        plant.stop()

    plant.configure(WEAR.replace("cell", "twin"))
    plant.start()
    plant.problem("starts afresh, and its saved state was set aside: the model or the settings have changed")
    cycles(plant, 0, 100)
    cycles(plant, 100, 101)
    assert plant.scada.count(PROGNOSIS.replace("cell", "twin"), 101)[100]["rul"] == resumed["rul"]


def test_kill_9_loses_at_most_five_seconds_and_the_prognosis_goes_on(plant):
    lost, last, truth = crash_often(plant, kills=6, longest_s=7)
    assert 0 < max(lost) < 5
    assert len(plant.scada.on(HISTORY)) > 50
    assert last["outlook"] != "learning"
    assert last["level"] == pytest.approx(1.4 + 0.6e-6 * truth, abs=2e-4)


def test_a_second_daemon_on_one_state_folder_is_refused(plant):
    plant.configure(WEAR)
    plant.start()
    second = subprocess.run([EDGE, "run", plant.config], capture_output=True, text=True, timeout=60)
    assert (second.returncode, "another daemon is using" in second.stderr) == (2, True)
    assert plant.scada.on(STATUS)[-1]["online"]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: bytes(len(data)),
        lambda data: data[:8192] + bytes(len(data) - 8192),
    ],
    ids=["empty", "truncated", "zeroed", "partly zeroed"],
)
def test_a_damaged_store_is_set_aside_and_monitoring_goes_on(plant, spoil):
    plant.configure(WEAR)
    plant.start()
    cycles(plant, 0, 20)
    plant.scada.count(PROGNOSIS, 20)
    plant.stop()
    store = plant.folder / "edge.state" / "edge.db"
    store.write_bytes(spoilt := spoil(store.read_bytes()))

    plant.start()
    plant.problem("the store was set aside")
    cycles(plant, 20, 40)
    assert plant.scada.count(PROGNOSIS, 40)[20]["outlook"] == "learning"
    assert store.with_name("damaged-1.db").read_bytes() == spoilt
    plant.stop()
    plant.start()
    assert "goes on from its saved state" in plant.log


@pytest.mark.parametrize("ending", ["clean", "killed"])
def test_a_store_that_a_backup_holds_is_read_all_the_same_and_written_when_it_is_free(plant, ending):
    plant.configure(WEAR + "alarm = { on_s = 0, maintain_within = 400 }", mqtt="status_every_s = 0.2")
    plant.start()
    cycles(plant, 0, 300)
    plant.scada.count(PROGNOSIS, 300)
    time.sleep(5 * (ending == "killed"))  # for a commit, which is then only in the store's log
    plant.stop() if ending == "clean" else end(plant.daemon)
    store, before = plant.folder / "edge.state" / "edge.db", len(plant.scada.on(SUMMARY))
    backup = sqlite3.connect(store, isolation_level=None)
    backup.execute("BEGIN EXCLUSIVE")

    plant.start()
    plant.problem("database is locked")
    cycles(plant, 300, 301)
    assert plant.scada.latest(PROGNOSIS, lambda m: m["seq"] < 9 and m["quality"] == "good")["rul"] < 350
    backup.close()
    cycles(plant, 301, 350)
    plant.scada.latest(STATUS, lambda status: not status["problems"])
    plant.stop()
    plant.start()
    cycles(plant, 350, 351)
    last = plant.scada.latest(PROGNOSIS, lambda m: m["seq"] < 9 and m["quality"] == "good")
    assert last["rul"] == pytest.approx(250, rel=0.1)
    assert {summary["verdict"] for summary in plant.scada.on(SUMMARY)[before:]} == {"maintain"}


def test_a_store_that_cannot_be_read_at_all_is_an_alarm_and_is_never_overwritten(plant):
    plant.configure(WEAR)
    plant.start()
    cycles(plant, 0, 300)
    plant.scada.count(PROGNOSIS, 300)
    plant.stop()
    store = plant.folder / "edge.state" / "edge.db"
    store.rename(kept := store.with_name("kept"))
    store.mkdir()  # which root cannot open either

    plant.start()
    cycles(plant, 300, 302)
    plant.scada.latest(
        SUMMARY, lambda summary: summary["why"].startswith("Monitor capacity cannot read its saved state.")
    )
    store.rmdir()
    kept.rename(store)
    until(lambda: "can be read again" in plant.log)
    cycles(plant, 302, 303)
    assert plant.scada.latest(PROGNOSIS, lambda m: m["quality"] == "good")["rul"] == pytest.approx(
        300, rel=0.1
    )


def test_a_thread_that_fails_is_a_problem_and_is_started_again(plant):
    bug = """
import edge.mqtt.outbox, edge.recordings.writer
def once(cls, name):
    real = getattr(cls, name)
    setattr(cls, name, lambda *_: setattr(cls, name, real) or 1 / 0)
once(edge.mqtt.outbox.Outbox, "to_save")
once(edge.recordings.writer.RecordingWriter, "write")
"""
    write(plant.folder / "sitecustomize.py", bug)
    plant.configure(WEAR + "alarm = { on_s = 0, maintain_within = 1e4 }", mqtt="status_every_s = 0.2")
    plant.start(PYTHONPATH=str(plant.folder))
    plant.problem("the store thread failed, and was started again: ZeroDivisionError")
    cycles(plant, 0, 100)
    plant.problem("no recording can be saved")
    plant.stop()
    plant.start()
    assert "goes on from its saved state" in plant.log


def test_a_full_disk_is_reported_and_saving_resumes_when_there_is_room(plant):
    plant.configure(WEAR)
    plant.start()
    resource.prlimit(plant.daemon.pid, resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))
    cycles(plant, 0, 50)
    plant.problem("nothing is being saved")
    cycles(plant, 50, 60)
    plant.scada.count(PROGNOSIS, 60)
    resource.prlimit(plant.daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    plant.scada.latest(STATUS, lambda status: not status["problems"])
    plant.daemon.kill()
    plant.start()
    cycles(plant, 60, 61)
    assert plant.scada.latest(PROGNOSIS, lambda message: message["seq"] == 0)["outlook"] == "degrading"


def test_with_nowhere_to_write_it_monitors_and_forwards_from_memory(plant):
    with Proxy(plant.broker) as proxy:
        plant.configure(WEAR, url=proxy.url)
        plant.start(STATE_DIRECTORY="/sys/edge-state")  # not even root can write there
        plant.problem("nothing is being saved in /sys/edge-state")
        proxy.mode = "cut"
        until(lambda: "trying again" in plant.log)
        cycles(plant, 0, 30)
        plant.wait_until_idle()
        proxy.mode = "open"
        assert [message["seq"] for message in plant.scada.count(HISTORY, 30)][:30] == list(range(30))


def test_a_device_reset_costs_no_false_alarm(edge, plant):
    plant.configure(drive("frames") + WINDING)
    edge("train", plant.config, "winding", write_currents(plant.folder / "ok.csv", Motor().run(20_000)))
    plant.start()
    for boot in range(3):
        blocks = np.split(Motor(seed=boot).run(550).astype(np.float32), 11)
        frames = b"".join(encode(Frame(block, seq, 50_000 * seq, 1000)) for seq, block in enumerate(blocks))
        plant.cable.write(b"\xfe\x80boot\r\n" + frames)
    assert plant.source("drive", lambda source: source["rows"] == 1650)["gaps"] == 2
    assert [message["state"] for message in plant.scada.on(HEALTH)][:7] in (["normal"] * 6, ["normal"] * 7)


def test_a_clock_stepped_either_way_is_not_wear(plant):
    library, offset = plant.folder / "clock.so", write(plant.folder / "offset", "0")
    subprocess.run(
        ["gcc", "-shared", "-fPIC", ROOT / "tests/support/stepped_clock.c", "-o", library], check=True
    )
    plant.configure(WEAR.replace('time = "cycle"', "").replace('"tty"', '"tty"\nrate_hz = 0.001'))
    plant.start(LD_PRELOAD=str(library), CLOCK_OFFSET=str(offset))
    for steps, days in enumerate([0, 400, -3000]):
        write(plant.folder / "next", str(86_400 * days)).replace(offset)
        plant.scada.latest(STATUS, lambda status, steps=steps: status["clock"]["steps"] == steps)
        cycles(plant, 100 * steps, 100 * steps + 100)
        last = plant.scada.latest(
            PROGNOSIS, lambda m, steps=steps: m["level"] and m["level"] < 1.905 - 0.1 * steps
        )
        assert (last["ts"] / 1000 - time.time()) / 86_400 == pytest.approx(days, abs=2)
    assert last["rul"] == pytest.approx(300 * 1000 / 3600, rel=0.15)


def test_ten_times_too_much_input_is_dropped_in_bounded_memory_and_the_rest_go_on(plant):
    other = CAPACITY.replace("lab", "calm").replace("capacity]", "other]")
    plant.configure(CAPACITY + "particles = 20000\n" + other, every_s=1)
    plant.start()
    daemon = psutil.Process(plant.daemon.pid)
    before = daemon.memory_info().rss
    for block in range(600):
        at = np.arange(1000 * block, 1000 * (block + 1))
        plant.scada.send("lab/cell", {"cycle": at.tolist(), "capacity_ah": [2] * len(at)})
    plant.scada.send("calm/cell", {"cycle": 1, "capacity_ah": 2})
    assert plant.problem("faster than they can be processed")["sources"]["lab"]["dropped"] > 0
    plant.scada.latest("edge/pi/cell/other/prognosis", lambda message: message["quality"] == "good")
    assert daemon.memory_info().rss - before < 40 << 20
    plant.stop()


def test_a_huge_payload_is_counted_and_never_held(plant):
    plant.configure(CAPACITY)
    plant.start()
    peak = lambda: int(open(f"/proc/{plant.daemon.pid}/status").read().split("VmHWM:")[1].split()[0]) << 10  # noqa: E731, SIM115
    before = peak()
    plant.scada.send("lab/cell", b"[" + b"1," * 40_000_000)
    plant.scada.send("lab/cell", {"cycle": 1, "capacity_ah": 2})
    assert plant.source("lab", lambda source: source["rows"] == 1)["malformed"] == 1
    assert peak() - before < 15 << 20


def test_one_monitor_raising_stops_no_other(plant):
    bug = "from edge.monitors.classifier import Classifier\nClassifier.step = lambda *_: 1 / 0\n"
    write(plant.folder / "sitecustomize.py", bug)
    broken = '[monitors.broken]\nkind = "classifier"\nasset = "cell"\nsource = "lab"\n'
    broken += 'channels = ["cycle"]\nclasses = [0, 1]\n'
    plant.configure(broken + WEAR)
    plant.start(PYTHONPATH=str(plant.folder))
    cycles(plant, 0, 20)
    assert plant.scada.count(PROGNOSIS, 20)
    assert plant.problem("monitor broken: it failed on its input: ZeroDivisionError")["monitors"]["broken"][
        "errors"
    ]
    assert plant.log.count("Traceback") == 1


def test_two_nodes_with_one_id_are_told_so(plant):
    plant.configure(WEAR)
    plant.start()
    plant.start(STATE_DIRECTORY=str(plant.folder / "other"))
    assert until(lambda: "does another node have the same id?" in plant.log, 60)
