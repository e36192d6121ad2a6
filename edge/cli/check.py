"""edge check CONFIG"""

import argparse
from pathlib import Path

from edge.config import ConfigFile
from edge.errors import printable
from edge.monitors.baseline import Baseline
from edge.mqtt.messages import asset_topic
from edge.store.models import ModelFiles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")


def run(arguments: argparse.Namespace) -> None:
    models = ModelFiles(ConfigFile(arguments.config, strict=True))
    config, pipelines = models.check()
    node, mqtt = config.node.id, config.mqtt
    print(f"{arguments.config} is sound. Node {node} will publish {mqtt.format} to {' or '.join(mqtt.urls)}:")
    assets = dict.fromkeys(str(settings.asset) for settings in config.monitors.values())
    for asset in assets:
        sparkplug = mqtt.format == "sparkplug"
        print(
            " ",
            f"spBv1.0/{mqtt.group}/DDATA/{node}/{asset}"
            if sparkplug
            else asset_topic(node, asset, "summary"),
        )
        for name, pipeline in pipelines.items():
            if (settings := pipeline.settings).asset != asset:
                continue
            about = f"{settings.kind}, on {', '.join(settings.inputs)} from {settings.source}"
            if isinstance(pipeline.monitor, Baseline):
                about += "; it learns first"
            elif pipeline.model is not None:
                about += f", with {models.in_use(name, settings)}"
            print(
                f"  {f'  {name}/...' if sparkplug else config.topic(config.point(name))}  ({printable(about)})"
            )
    for name, source in config.sources.items():
        idle = {f".{key}": why for key, why in source.idle_keys(bool(config.for_each(name))).items()}
        for key, why in (idle if config.wanted(name) else {"": "no monitor reads it"}).items():
            print(f"Warning: sources.{name}{key} has no effect: {why}")
    print(f"Its state, learnt models and black box go in {config.state_dir}")
