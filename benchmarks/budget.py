"""Three channels at 10 kHz, in frames through a pty, into `states`: the real daemon's CPU and memory.

python -m benchmarks.budget [SECONDS]
"""

import sys
import time

import numpy as np
import psutil

from benchmarks.common import edge, hardware, scratch, table
from edge.simulate.motor import Motor
from firmware_bridge import Frame, encode
from tests.support.files import WINDING, drive, write_currents
from tests.support.live import HEALTH, Broker, Site

RATE_HZ = 10_000
WARM_UP_S = 10


def measure(frame_rows: int, seconds: int) -> list[object]:
    with scratch() as folder, Broker(folder) as broker, Site(folder, broker) as site:
        site.configure(drive("frames", "scale = 0.001").replace("1000", str(RATE_HZ)) + WINDING, every_s=1)
        edge("train", site.config, "winding", write_currents(folder / "ok.csv", Motor(RATE_HZ).run(200_000)))
        site.start()
        daemon, motor = psutil.Process(site.daemon.pid), Motor(RATE_HZ, seed=1)
        frames = (WARM_UP_S + seconds) * RATE_HZ // frame_rows
        marks = []
        began = time.monotonic()
        for seq in range(frames):
            if seq in (WARM_UP_S * RATE_HZ // frame_rows, frames - 1):
                marks.append(
                    (time.monotonic(), sum(daemon.cpu_times()[:2]), daemon.memory_info().rss / 2**20)
                )
            counts = (1000 * motor.run(frame_rows)).astype(np.int16)
            site.cable.write(encode(Frame(counts, seq, seq * frame_rows * 10**6 // RATE_HZ, RATE_HZ)))
            time.sleep(max(began + (seq + 1) * frame_rows / RATE_HZ - time.monotonic(), 0))
        counters = site.source("drive", lambda source: source["rows"] == frames * frame_rows)
        assert counters["dropped"] == counters["lost"] == counters["malformed"] == 0, counters
        assert {message["state"] for message in site.scada.on(HEALTH)} == {"normal"}
    wall_s, cpu_s, grown = np.subtract(marks[1], marks[0])
    return [frame_rows, f"{cpu_s / wall_s:.1%}", f"{marks[0][2]:.1f} MiB", f"{grown:+.2f} MiB"]


if __name__ == "__main__":
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    header = ["rows to a frame", "share of one core", "memory after warm-up", f"growth in {seconds} s"]
    table(f"Budget on {hardware()}", header, [measure(rows, seconds) for rows in (100, 10)])
