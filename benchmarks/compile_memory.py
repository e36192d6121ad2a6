"""The peak memory of `edge compile`, all its processes together, against its budget. It takes as long as a compile."""

import os
import sys
import tempfile
import time
from contextlib import suppress

import psutil

BUDGET_MIB = 250


def main() -> None:
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-m", "edge", "compile", *sys.argv[1:]]
        process, peak = psutil.Popen(command, env=os.environ | {"CACHE_DIRECTORY": empty}), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                # Between vfork and exec, a child reports its parent's memory as its own.
                peak = max(peak, sum({member.memory_info().rss for member in family}))
            time.sleep(0.02)
    used = os.times()
    print(f"{peak / 2**20:.0f} MiB of {BUDGET_MIB}; {used.children_user + used.children_system:.0f} s of CPU")
    sys.exit(process.returncode or peak > BUDGET_MIB << 20)


if __name__ == "__main__":
    main()
