"""Boots Debian 13 in an emulator, with 512 MB and no swap, and walks docs/deploy.md on it.

Outside the emulator, in a chroot of the same system: Debian's packages, edge's dependencies, and the kernels.
Inside: the installer with pip's build of edge, and all that follows. It needs root, an x86-64 Debian, git,
and the packages debootstrap, qemu-system-x86, qemu-utils, socat, mosquitto and openssl.
"""

import argparse
import shutil
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

from scripts.boot import image, plant
from scripts.boot.machine import Machine
from scripts.boot.walk import STEPS, Walk

_PROGRAMS = (
    "debootstrap",
    "qemu-system-x86_64",
    "qemu-img",
    "socat",
    "mosquitto",
    "openssl",
    "git",
    "mke2fs",
)


def main():
    parser = argparse.ArgumentParser("python -m scripts.boot", description=__doc__)
    parser.add_argument("--folder", type=Path, default=image.ROOT / "build/boot", help="keeps the slow parts")
    parser.add_argument(
        "--steps", nargs="+", choices=STEPS, default=STEPS, help="most need those before them"
    )
    parser.add_argument("--stops", type=int, default=20, help="power cuts (default: 20)")
    parser.add_argument("--compile", action="store_true", help="compile the kernels in the emulator too")
    parser.add_argument("--resume", action="store_true", help="with the card as the last run left it")
    arguments = parser.parse_args()
    if missing := [program for program in _PROGRAMS if not shutil.which(program)]:
        parser.error(f"it needs {', '.join(missing)}")

    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    image.system_disk(folder)
    if not arguments.resume:
        plant.write_files(folder)
    image.crate_disk(folder, folder / "plant")
    with plant.network(folder) as (link, scada):
        board = Machine(folder, urlsplit(link.url).port)
        walk = Walk(board, link, scada, arguments.stops, arguments.compile)
        if arguments.resume:
            walk.cycle = int((folder / "cycle").read_text())
        else:
            board.new_card()
        try:
            board.power_on()
            walk.unpack()
            failures = sum(take(walk, step) for step in arguments.steps)
        finally:
            board.pull_plug()
            (folder / "cycle").write_text(str(walk.cycle))
    skipped = image.COMMANDS - walk.typed - {"edge compile --to pi.kernels"}  # which made the crate
    if skipped and arguments.steps == STEPS:
        sys.exit(f"the manual has commands that were not tried: {sorted(skipped)}")
    sys.exit(failures > 0)


def take(walk, step):
    """Returns how many of its checks failed."""
    began, failures = time.monotonic(), 0
    try:
        for claim, holds in getattr(walk, step)():
            print(
                "ok    " if holds else "FAILED",
                f"{step}, {time.monotonic() - began:.0f} s: {claim}",
                flush=True,
            )
            failures += not holds
    except AssertionError as error:
        print(f"FAILED {step}: {error}")
        failures += 1
    if failures:
        print(walk.board.shell("journalctl -u edge -n 30 --no-pager"), flush=True)
    return failures


if __name__ == "__main__":
    main()
