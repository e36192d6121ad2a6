"""Do models trained on one CPU give the same results on another?

python -m tests.support.portable write|compare FOLDER
"""

import contextlib
import io
import json
import platform
import sys
from pathlib import Path

from edge.cli import main
from edge.kernels import native


def replay(words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(["replay", *words]) == 0
    return [json.loads(line) for line in out.getvalue().splitlines()]


def write(folder):
    from edge.simulate.plant import Plant

    plant = Plant(folder, "mqtt://127.0.0.1")
    for cable in plant.cables:
        cable.unplug()
    jobs = list(plant.training())
    for words in jobs:
        main(["train", *words])
    (folder / "results.json").write_text(json.dumps([[words, replay(words)] for words in jobs]))


def compare(folder):
    print(platform.machine(), "native" if native.load().module else "just in time")
    for words, expected in json.loads((folder / "results.json").read_text()):
        differences = [0.0]
        for ours, theirs in zip(replay(words), expected, strict=True):
            assert all(ours.get(key) == theirs.get(key) for key in ("state", "outlook", "suspects", "row"))
            pairs = [(ours.get("rul"), theirs.get("rul"))]
            pairs += [
                (ours[key][name], value)
                for key in ("p", "estimate")
                for name, value in theirs.get(key, {}).items()
            ]
            differences += [abs(a - b) / max(abs(b), 1) for a, b in pairs if b is not None]
        print(f"  {words[1]}: {len(expected)} results, largest difference {max(differences):.1g}")
        # One rounding can send a resampled filter another way, by as much as another seed would.
        assert max(differences) < (0.1 if words[1] == "oil" else 1e-3)


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    {"write": write, "compare": compare}[sys.argv[1]](Path(sys.argv[2]))
