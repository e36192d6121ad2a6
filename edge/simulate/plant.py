"""The demo's plant: its config, its training data, and the story that its machines play out."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from edge.simulate.cable import Cable
from edge.simulate.motor import PHASES, Motor
from edge.simulate.oil import Oil
from firmware_bridge import Frame, encode

STORY_S = 36.0

_FRAME_ROWS = 50
_AMPS_PER_COUNT = 0.001
_SAMPLE_S, _SAMPLE_H = 0.4, 8.0  # between oil samples: in the demo, and in the engine's life
_OIL_SAMPLES = 70  # to a fill
# When each scene of the motor starts, its fault, and what the user is told.
_SCENES = (
    (0.0, None, "the motor is healthy"),
    (6.0, "short_a", "a turn of phase A shorts: a fault that the monitor was trained on"),
    (12.0, None, "the winding is repaired"),
    (17.0, "bearing", "a bearing breaks up: a fault that the monitor has never seen"),
    (23.0, None, "the bearing is replaced"),
)

_CONFIG = """
[node]
id = "demo"

[mqtt]
url = "{url}"

[sources.drive]
kind = "serial"
port = "ttyMOTOR"
format = "frames"
channels = ["ia", "ib", "ic"]
rate_hz = 1000
scale = {scale}

[sources.lab]
kind = "mqtt"
topic = "lab/engine-2"

[monitors.winding]
kind = "states"
asset = "pump-1"
source = "drive"
channels = ["ia", "ib", "ic"]
features = {{ kind = "ar", order = 2, window = 200 }}

[monitors.oil]
kind = "degradation"
asset = "engine-2"
source = "lab"
channels = ["tbn"]
time = "hours"
unit = "h"
limit = 6.0
"""


class Plant:
    def __init__(self, folder: Path, url: str) -> None:
        self.config = folder / "demo.toml"
        self.config.write_text(_CONFIG.format(url=url, scale=_AMPS_PER_COUNT))
        self.cable = Cable(folder / "ttyMOTOR")
        self._folder = folder
        self._motor = Motor(seed=1)
        self._frames = self._samples = 0
        self._scene = -1

    def training(self) -> list[list[str]]:
        """Writes the training files, and returns the arguments of `edge train` for each monitor."""
        motor = Motor(seed=0)
        lines = [",".join((*PHASES, "condition"))]
        for label, rows in (("normal", 30_000), ("short_a", 4000)):
            currents = motor.run(rows, None if label == "normal" else label)
            lines += [f"{a:.3f},{b:.3f},{c:.3f},{label}" for a, b, c in currents.tolist()]
        path = self._folder / "motor.csv"
        path.write_text("\n".join(lines))
        return [[str(self.config), "winding", str(path), "--label", "condition"]]

    def play(
        self, elapsed_s: float, publish: Callable[[str, bytes], None], tell: Callable[[str], None]
    ) -> None:
        """Send whatever the machines have produced by now. The story repeats."""
        scene = max(at for at, (start_s, _, _) in enumerate(_SCENES) if start_s <= elapsed_s % STORY_S)
        if scene != self._scene:
            self._scene = scene
            tell(_SCENES[scene][2])
        while (self._frames + 1) * _FRAME_ROWS <= elapsed_s * self._motor.rate_hz:
            counts = np.round(self._motor.run(_FRAME_ROWS, _SCENES[scene][1]) / _AMPS_PER_COUNT).astype(
                np.int16
            )
            time_us = round(self._frames * _FRAME_ROWS * 1e6 / self._motor.rate_hz)
            self.cable.write(encode(Frame(counts, self._frames, time_us, self._motor.rate_hz)))
            self._frames += 1
        while self._samples * _SAMPLE_S <= elapsed_s:
            in_fill = self._samples % _OIL_SAMPLES
            if in_fill == _OIL_SAMPLES - 1:
                tell("the oil, past its limit since 500 h, is changed")
            hours = in_fill * _SAMPLE_H
            tbn = Oil().tbn(np.array([hours]), seed=self._samples)[0]
            publish("lab/engine-2", json.dumps({"hours": hours, "tbn": round(tbn, 2)}).encode())
            self._samples += 1
