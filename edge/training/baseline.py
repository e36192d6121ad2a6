"""The daemon's child, which fits a baseline and writes its model. See edge/runtime/learning.py."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np

from edge.config import read_monitor
from edge.errors import EdgeError
from edge.features import Observations
from edge.modelfile import save_model
from edge.monitors.base import NORMAL
from edge.runtime.learning import Answer, Request


def main() -> None:
    # Monitoring comes first, both for the CPU and if memory runs out.
    with suppress(OSError):
        os.nice(19)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    request = msgspec.msgpack.decode(sys.stdin.buffer.read(), type=Request)
    sys.stdout.buffer.write(msgspec.msgpack.encode(_answer(request)))


def _answer(request: Request) -> Answer:
    from edge.training.examples import Example
    from edge.training.trainer import fit  # seconds of imports, so not before the priority is low

    values, activity, times = (np.frombuffer(data).reshape(shape).copy() for shape, data in request.arrays)
    seen = Observations(values, activity, times, np.arange(len(times)))
    example = Example("the baseline", seen, np.full(len(seen), NORMAL, dtype=object))
    try:
        trained = fit(read_monitor(request.table, "monitor"), [example])
    except EdgeError as error:
        return Answer(error=str(error), needs_more=True)
    try:
        save_model(trained.model, Path(request.path), keep_previous=True)
    except EdgeError as error:
        return Answer(error=str(error))
    return Answer(trained.notes, trained.warnings)


if __name__ == "__main__":
    main()
