"""kill -9 at random moments while the broker is out of reach, and a count of what that cost."""

import time

import numpy as np

from tests.support.files import CAPACITY
from tests.support.live import PROGNOSIS, STATUS, Proxy, until

WEAR = CAPACITY.replace(
    '"mqtt"\ntopic = "lab/cell"', '"serial"\nport = "tty"\nchannels = ["cycle", "capacity_ah"]'
)
LAST_CYCLE = 1_000_000


def crash_often(site, kills, longest_s):
    """Returns how long before its kill each lost reading was sent, and the last prognosis with its truth."""
    rng, sent, cycle = np.random.default_rng(0), [], 0
    with Proxy(site.broker) as proxy:
        proxy.mode = "cut"
        site.configure(WEAR, url=proxy.url, mqtt="history_per_s = 5000")
        for kill in range(kills):
            site.start(wait=False)
            if kill % 4 == 3:  # also in the middle of starting
                time.sleep(rng.uniform(0, 0.5))
            else:
                until(lambda: site.log.count("is running") > len(sent), 120)  # noqa: B023
                sent.append([])
                end = time.monotonic() + rng.uniform(0, longest_s)
                while time.monotonic() < end:
                    cycle += 1
                    site.send_lines([(10 * cycle, 2 - 6 * cycle / LAST_CYCLE + rng.normal(0, 1e-4))])
                    sent[-1].append((time.monotonic(), time.time()))
                    time.sleep(0.05)
                sent[-1] = [(end - moment, utc) for moment, utc in sent[-1]]
            assert site.daemon.poll() is None, site.log
            site.daemon.kill()
            site.daemon.wait()
            sent += [[]] * (site.log.count("is running") - len(sent))
        proxy.mode = "open"
        site.start()
        site.scada.latest(STATUS, lambda status: status["outbox"]["queued"] == 0, 120)
        site.send_lines([(10 * cycle + 10, 2 - 6 * (cycle + 1) / LAST_CYCLE)])
        last = site.scada.latest(PROGNOSIS, lambda message: message["quality"] != "stale")

    assert "set aside" not in site.log
    boots = {}
    for message in site.scada.on(f"{PROGNOSIS}/history"):
        if message["quality"] != "stale":
            boots.setdefault(message["boot"], []).append(message)
    lost = []
    for readings in filter(None, sent):
        own = next(
            (
                ms
                for ms in boots.values()
                if readings[0][1] - 0.05 <= ms[0]["ts"] / 1000 <= readings[-1][1] + 0.05
            ),
            [],
        )
        assert np.all(np.diff([message["seq"] for message in own]) == 1)
        assert all(message["seq"] <= 1 for message in own[:1])  # 0 may be the state that it resumed from
        lost += [before_s for before_s, _ in readings[len(own) :]]
    return lost, last, LAST_CYCLE - 10 * cycle
