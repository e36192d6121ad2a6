import json

import msgpack
from hypothesis import given
from hypothesis import strategies as st

from edge.daemon.commands import obey
from edge.mqtt.commands import MAX_WAITING, Command, CommandQueue
from edge.mqtt.encodings import to_msgpack
from tests.support.engine import Rig

VALUES = st.recursive(
    st.none()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(["label", "a", 0, 9]),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)
REQUESTS = st.fixed_dictionaries(
    {"command": st.just("label") | VALUES}, optional=dict.fromkeys(["id", "label", "from", "to"], VALUES)
)


@given(st.binary(max_size=30) | REQUESTS.map(msgpack.packb) | REQUESTS.map(lambda r: json.dumps(r).encode()))
def test_any_command_is_answered_and_a_refused_one_changes_nothing(payload):
    rig = Rig(
        m={
            "kind": "classifier",
            "channels": ["x"],
            "classes": ["a", "b"],
            "commands": ["label"],
            "particles": 4,
        }
    )
    rig.run(10, x=1, noise=1)
    pipeline = rig.engine.points["m"].pipeline
    before = pipeline.monitor.snapshot()
    command = Command("edge/pi/a/m/cmd", payload, False, 0)
    answer = msgpack.unpackb(to_msgpack(obey(command, rig.engine, rig.t, 100.0)))
    unchanged = all((array == before[name]).all() for name, array in pipeline.monitor.snapshot().items())
    assert answer["ok"] == (answer["error"] is None) == (not unchanged)


def test_a_flood_of_commands_is_dropped_and_counted():
    queue = CommandQueue()
    taken = [queue.receive("t", b"%d" % at, retained=False) for at in range(1000)]
    assert (sum(taken), queue.dropped) == (MAX_WAITING, 1000 - MAX_WAITING)
