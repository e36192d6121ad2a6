"""edge record CONFIG SOURCE FILE"""

import argparse
import math
import signal
from pathlib import Path

from edge.cli.values import count, names, positive
from edge.commissioning.recorder import Limits, Recorder
from edge.commissioning.spelling import counted
from edge.config import ConfigFile
from edge.errors import EdgeError, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")
    parser.add_argument("source", metavar="SOURCE", help="a name under [sources] in the config")
    parser.add_argument("file", type=Path, metavar="FILE", help="a new CSV; gzipped if its name ends in .gz")
    parser.add_argument("--seconds", type=positive, default=math.inf, metavar="S", help="end after this long")
    parser.add_argument("--rows", type=count, default=math.inf, metavar="N", help="end after this many")
    parser.add_argument(
        "--max-mb", type=positive, default=1000.0, metavar="MB", help="the file's cap (default: 1000)"
    )
    parser.add_argument(
        "--channels", type=names, default=(), metavar="A,B,C", help="default: all that the config names"
    )
    parser.add_argument("--asset", metavar="NAME", help="one machine of those that the source tells apart")


def run(arguments: argparse.Namespace) -> None:
    limits = Limits(arguments.seconds, arguments.rows, arguments.max_mb)
    caught: list[int] = []
    config = ConfigFile(arguments.config)
    recorder = Recorder(
        config, arguments.source, arguments.channels, arguments.asset, limits, lambda: bool(caught)
    )
    # A hang-up is a lost ssh connection, unless nohup has said to outlast that.
    hang_up = [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM, *hang_up)
    }
    try:
        recorder.record(arguments.file)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    print(f"wrote {arguments.file}: {counted(recorder.rows, 'row')}, {recorder.losses()}")
    for problem in recorder.problems():
        print(f"Problem: {printable(problem)}")
    if recorder.failure:
        raise EdgeError(f"{recorder.failure}; the rows before that are kept")
    if recorder.ending:
        print(f"It ended because {recorder.ending}.")
