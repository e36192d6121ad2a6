"""Monitors built and fed without files."""

import numpy as np

from edge.analysis.dataset import Piece
from edge.engine.pipeline import Pipeline
from edge.features import read_features
from edge.monitors import MONITORS
from edge.samples import Block
from edge.settings import read_settings
from edge.training.trainer import train


def settings_for(kind, features=None, **table):
    ready = {"features": read_features(features, "features")} if features else {}
    return read_settings({"kind": kind, **table}, MONITORS[kind].settings_type, "monitor", **ready)


def block_for(settings, values, rate_hz=1.0, start_s=0.0):
    """The columns are the monitor's inputs: channels, timing channels, side channels, time."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    return Block(settings.inputs, values, start_s + np.arange(len(values)) / rate_hz)


def fit(settings, *runs, rate_hz=1.0):
    """Each run is an array, or a label and an array."""
    runs = [run if isinstance(run, tuple) else (None, run) for run in runs]
    files = [
        [Piece(str(at), label, 0, block_for(settings, rows, rate_hz))]
        for at, (label, rows) in enumerate(runs)
    ]
    return train(settings, files).model


def results(pipeline, block):
    return [pipeline.result().fields() for _ in pipeline.feed(block, every=True)]


def replayed(settings, values, model=None, rate_hz=1.0):
    return results(Pipeline(settings, model), block_for(settings, values, rate_hz))


def final(settings, values, model=None, rate_hz=1.0):
    pipeline = Pipeline(settings, model)
    list(pipeline.feed(block_for(settings, values, rate_hz)))
    return pipeline.result().fields()
