import shutil
import subprocess

import psutil
import pytest

from edge.simulate.broker import free_port
from tests.support.files import CAPACITY, write
from tests.support.live import MOSQUITTO, PROGNOSIS, Broker, Site, until

pytestmark = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("openssl")), reason="needs Mosquitto and openssl"
)

PASSWORD = "c0rrect-h0rse"
SOUND = {
    "username": "pi",
    "password_file": "credential:mqtt",
    "ca_file": "ca.crt",
    "cert_file": "client.crt",
    "key_file": "client.key",
}


@pytest.fixture
def secure(tmp_path):
    """A site whose broker also has a port that wants TLS, a client certificate and a password."""
    for name, issuer in (("ca", None), ("other", None), ("server", "ca"), ("client", "ca")):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.crt"
        if issuer:
            command += " -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
            command += " -addext subjectAltName=IP:127.0.0.1"
        else:
            command += " -addext keyUsage=keyCertSign"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "pi", PASSWORD], check=True)
    write(tmp_path / "mqtt", PASSWORD + "\n")
    write(tmp_path / "wrong", PASSWORD[:-1])
    port = free_port()
    listener = f"""allow_anonymous true
listener {port} 127.0.0.1
allow_anonymous false
password_file {tmp_path}/users
cafile {tmp_path}/ca.crt
certfile {tmp_path}/server.crt
keyfile {tmp_path}/server.key
require_certificate true"""
    with Broker(tmp_path, listener, "per_listener_settings true") as broker, Site(tmp_path, broker) as site:

        def start(host="127.0.0.1", wait=False, **changes):
            keys = "\n".join(f'{key} = "{value}"' for key, value in (SOUND | changes).items() if value)
            site.configure(CAPACITY, url=f"mqtts://{host}:{port}", mqtt=keys)
            site.start(wait, CREDENTIALS_DIRECTORY=str(tmp_path))
            return site

        yield start


def test_readings_and_results_travel_over_tls_and_no_port_is_opened(secure):
    site = secure(wait=True)
    site.scada.send("lab/cell", {"cycle": list(range(3000)), "capacity_ah": [2.0] * 3000})
    assert site.scada.count(PROGNOSIS, 3000)
    assert {connection.status for connection in psutil.Process(site.daemon.pid).net_connections("all")} == {
        "ESTABLISHED"
    }
    assert PASSWORD not in site.log + repr([message.payload for message in site.scada.raw])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"password_file": "wrong"}, "Not authorized; check username and password_file"),
        ({"host": "localhost"}, "Hostname mismatch, certificate is not valid for 'localhost'"),
        ({"ca_file": "other.crt"}, "check ca_file"),
        ({"cert_file": None, "key_file": None}, "a client certificate"),
    ],
)
def test_each_mistake_is_named_and_it_keeps_trying(secure, changes, cause):
    site = secure(**changes)
    until(lambda: cause in site.log, 60, lambda: site.log)
    assert site.daemon.poll() is None
    assert PASSWORD[:-1] not in site.log
    assert site.scada.raw == []
