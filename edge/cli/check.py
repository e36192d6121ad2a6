"""edge check CONFIG"""

import argparse
from pathlib import Path

from edge.runtime.config import ConfigFile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")


def run(arguments: argparse.Namespace) -> None:
    config = ConfigFile(arguments.config).load()
    print(f"{arguments.config} is sound. Node {config.node.id} will publish to {config.mqtt.url}:")
    for name, pipeline in config.pipelines.items():
        settings = pipeline.settings
        reads = f"{', '.join(settings.inputs)} from {settings.source}"
        print(f"  {config.topic(name)}  ({settings.kind}, on {reads})")
