"""edge run CONFIG"""

import argparse
import importlib
import os
import signal
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")


def run(arguments: argparse.Namespace) -> None:
    # A first start compiles for a long time, and until it is over there is nothing to save.
    _on_stop(lambda: os._exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the config has not been read yet
    _import_paho_lean()
    from edge.daemon.loop import Daemon

    daemon = Daemon(arguments.config)
    signal.signal(signal.SIGHUP, lambda *_: daemon.reload())
    daemon.prepare()
    _on_stop(daemon.stop)
    daemon.run()


def _import_paho_lean() -> None:
    """Without its support for proxies, which we do not offer and which takes 1.3 MiB."""
    stand_ins: dict[str, Any] = {"socks": None, "urllib.request": types.ModuleType("unused")}
    if stand_ins.keys() & sys.modules.keys():
        return
    sys.modules.update(stand_ins)
    try:
        importlib.import_module("paho.mqtt.client")
    finally:
        for name in stand_ins:
            del sys.modules[name]


def _on_stop(action: Callable[[], None]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: action())
