"""edge compile"""

import argparse
import sys

from edge.kernels import ahead, native


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="even if there is a sound build already")


def run(arguments: argparse.Namespace) -> None:
    if native.load().module and not arguments.force:
        print(f"the kernels are already compiled, in {native.cache_folder()}")
        return
    print("Compiling the kernels for this CPU: under a minute on a PC, and many on a Pi.", file=sys.stderr)
    print(f"wrote {ahead.build()}")
