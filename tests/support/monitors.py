"""Monitors built and fed without files."""

import numpy as np

from edge.features import FEATURES
from edge.monitors import MONITORS
from edge.runtime.pipeline import FrontEnd, Pipeline
from edge.samples import Block
from edge.settings import read_settings
from edge.training.examples import Example
from edge.training.trainer import TRAINERS


def settings_for(kind, features=None, **table):
    ready = {}
    if features:
        ready["features"] = read_settings(features, FEATURES[features["kind"]].settings_type, "features")
    return read_settings({"kind": kind, **table}, MONITORS[kind].settings_type, "monitor", **ready)


def block_for(settings, values, rate_hz=1.0, start_s=0.0):
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    return Block(settings.inputs, values, start_s + np.arange(len(values)) / rate_hz)


def fit(settings, *runs, rate_hz=1.0):
    """Each run is an array, or a label and an array."""
    runs = [run if isinstance(run, tuple) else ("normal", run) for run in runs]
    examples = [
        Example(str(at), label, FrontEnd(settings).observe(block_for(settings, values, rate_hz)))
        for at, (label, values) in enumerate(runs)
    ]
    return TRAINERS[settings.kind](settings, FrontEnd(settings).features, examples).model


def results(pipeline, block):
    return [pipeline.result() for _ in pipeline.feed(block, every=True)]


def replayed(settings, values, model=None, rate_hz=1.0):
    return results(Pipeline(settings, model), block_for(settings, values, rate_hz))


def final(settings, values, model=None, rate_hz=1.0):
    pipeline = Pipeline(settings, model)
    list(pipeline.feed(block_for(settings, values, rate_hz)))
    return pipeline.result()
