"""Modbus units 1 to 3, each with 40 of every kind of register, served by libmodbus."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")


def build_server(folder):
    if not (shutil.which("gcc") and Path("/usr/include/modbus").is_dir()) and not os.environ.get("CI"):
        pytest.skip("gcc or libmodbus-dev is not installed")
    source = Path(__file__).with_name("modbus_server.c")
    subprocess.run(["gcc", "-Wall", "-Werror", source, "-o", folder / "server", "-lmodbus"], check=True)
    return folder / "server"


class Units:
    """`line` has the keys that lead a source to them."""

    def __init__(self, program, kind, folder):
        self._command, self._link = [program, kind], folder / "rs485" if kind == "rtu" else None
        self.plug()

    def plug(self):
        self._process = subprocess.Popen(
            self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        place = self._process.stdout.readline().strip()
        if self._link:
            self._link.symlink_to(place)
        self._command[2:] = [place]
        self.line = {"port": str(self._link)} if self._link else {"host": f"127.0.0.1:{place}"}

    def unplug(self):
        if self._link:
            self._link.unlink(missing_ok=True)
        with self._process:
            self._process.kill()

    def tell(self, what, unit=1, address=0, value=0):
        print(what, unit, address, value, file=self._process.stdin, flush=True)
        return tuple(map(int, self._process.stdout.readline().split()))

    def hold(self, address, *words, unit=1):
        for at, word in enumerate(words, address):
            self.tell("h", unit, at, word)
