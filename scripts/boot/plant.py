"""What stands around the board: a broker that wants TLS, a certificate and a password, and the engineer's files."""

import re
import shutil
from contextlib import contextmanager
from types import SimpleNamespace

from edge.simulate.broker import free_port
from scripts.boot.image import BROKER_NAME, MANUAL, run
from scripts.boot.machine import PORT
from tests.support.live import Broker, Proxy, Subscriber

PASSWORD = "c0rrect-h0rse"
CHANNELS, BASELINE_ROWS = [f"x{at}" for at in range(8)], 24_000  # just within a baseline's 2 MiB

_CONFIG = f"""publish_every_s = 1
status_every_s = 2

[sources.lab]
kind = "serial"
port = "{PORT}"
channels = ["cycle", "capacity_ah"]

[monitors.capacity]
kind = "degradation"
asset = "cell"
source = "lab"
channels = ["capacity_ah"]
time = "cycle"
limit = 1.4
alarm = {{ maintain_within = 100000 }}

[sources.drive]
kind = "mqtt"
topic = "plant/drive"
rate_hz = 1

[monitors.winding]
kind = "states"
asset = "pump-1"
source = "drive"
channels = {CHANNELS}
learn = {BASELINE_ROWS}
commands = ["learn"]
"""


def write_files(folder):
    """`plant` is for the board, and `broker` is not."""
    plant, own = folder / "plant", folder / "broker"
    for place in (plant, own):
        shutil.rmtree(place, ignore_errors=True)
        place.mkdir()
    for name in ("ca", BROKER_NAME, "pi-07"):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.crt"
        if name == "ca":  # on Python 3.13, the first release refuses a CA without this
            command += " -addext keyUsage=keyCertSign"
        else:
            command += " -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
            command += f" -addext subjectAltName=DNS:{name}"
        run(*command.split(), cwd=own, capture_output=True)
    run("mosquitto_passwd", "-b", "-c", own / "users", "pi-07", PASSWORD)
    for name, there in (("ca.crt", "ca.crt"), ("pi-07.crt", "pi-07.crt"), ("pi-07.key", "mqtt-key")):
        shutil.copy(own / name, plant / there)
    (plant / "mqtt-password").write_text(PASSWORD + "\n")
    (plant / "pump.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1] + _CONFIG)


@contextmanager
def network(folder):
    """The board's link to the broker, which can be cut, and a subscriber that stays."""
    own, port = folder / "broker", free_port()
    listener = f"""allow_anonymous true
listener {port} 127.0.0.1
allow_anonymous false
password_file {own}/users
cafile {own}/ca.crt
certfile {own}/{BROKER_NAME}.crt
keyfile {own}/{BROKER_NAME}.key
require_certificate true"""
    with (
        Broker(own, listener, "per_listener_settings true") as broker,
        Proxy(SimpleNamespace(port=port)) as link,
        Subscriber(broker.port) as scada,
    ):
        yield link, scada
