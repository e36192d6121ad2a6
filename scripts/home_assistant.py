"""Tries `home_assistant = true` against a real Home Assistant, on a Mosquitto on loopback.

python -m scripts.home_assistant COMMAND...

COMMAND starts a Python that has the packages homeassistant and paho-mqtt, in an environment of their own.
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from scripts.upgrade import check, cycles
from tests.support.files import CAPACITY
from tests.support.live import STATUS, Broker, Site, end

FAN = """
[sources.fan]
kind = "mqtt"
topic = "fan"
rate_hz = 1
stale_after_s = 600

[monitors.winding]
kind = "states"
asset = "Lüfter {{ 7 }}"
source = "fan"
channels = ["x"]
learn = 200
"""
CELL = (
    CAPACITY.replace('"lab/cell"', '"lab/cell"\nstale_after_s = 600') + "alarm = { maintain_within = 70 }\n"
)
SETTINGS = 'format = "json"\nhome_assistant = true'


def walk(site, assistant):
    def shows(what, condition):
        deadline = time.monotonic() + 40
        while True:
            print(file=assistant.stdin, flush=True)
            states = json.loads(assistant.stdout.readline())
            if condition(states) or time.monotonic() > deadline:
                return check(what if condition(states) else f"{what}: {states}", condition(states))
            time.sleep(0.5)

    def fan(level, rows):
        site.scada.send("fan", {"x": np.random.default_rng(0).normal(level, 1, rows).tolist()})

    site.scada = site.subscriber(decode=json.loads)
    site.configure(CELL + FAN, mqtt=SETTINGS)
    site.start()
    yield shows(
        "both assets appear, with no reading yet", lambda s: len(s) == 11 and "unavailable" not in s.values()
    )
    cycles(site, 0, 2)
    fan(10, 200)
    yield shows(
        "a life not yet known has no value", lambda s: s.get("cell capacity remaining life") == "unknown"
    )
    site.scada.latest(STATUS, lambda _: "has learnt" in site.log, 120)
    fan(10, 10)
    yield shows(
        "a sound fan is ok",
        lambda s: (
            [s[f"Lüfter {{{{ 7 }}}} {name}"] for name in ("Alarm", "winding state")] == ["off", "normal"]
        ),
    )
    cycles(site, 2, 60)
    yield shows("a worn cell alarms", lambda s: (s["cell Verdict"], s["cell Alarm"]) == ("maintain", "on"))
    yield shows("its life is a number", lambda s: abs(float(s["cell capacity remaining life"]) - 61) < 6)
    fan(40, 20)
    yield shows("a new fault has a value", lambda s: s["Lüfter {{ 7 }} winding state"] == "unknown fault")
    site.configure(CELL, mqtt=SETTINGS)
    site.daemon.send_signal(signal.SIGHUP)
    yield shows("a removed asset goes", lambda s: s and all(name.startswith("cell") for name in s))
    end(site.daemon)
    yield shows("a dead node is unavailable", lambda s: set(s.values()) == {"unavailable"})
    site.start()
    yield shows("and its alarm comes back with it", lambda s: s["cell Alarm"] == "on")


def main(command):
    driver = Path(__file__).with_name("home_assistant_driver.py").read_text()
    with (
        tempfile.TemporaryDirectory() as name,
        Broker(Path(name)) as broker,
        Site(Path(name), broker) as site,
        Path(name, "log").open("w+") as log,
    ):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        with subprocess.Popen([*command, "-c", driver, str(broker.port)], text=True, **pipes) as assistant:
            version = assistant.stdout.readline().strip()
            results = [check(f"Home Assistant {version} starts", version)]
            results += walk(site, assistant) if version else []
        log.seek(0)
        print(said := log.read())
        results.append(
            check("it logs nothing against our messages", ".mqtt" not in said and "Template" not in said)
        )
    return not all(results)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
