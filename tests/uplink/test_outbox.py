import itertools

from edge.uplink.outbox import MAX_BYTES, MAX_MESSAGES, Outbox, Parcel


def emptied(outbox):
    parcels = itertools.takewhile(bool, map(outbox.take, itertools.count(100)))
    return [(parcel.topic, parcel.payload, parcel.retain) for parcel in parcels]


def test_the_caps_drop_the_oldest_and_count_them():
    many, large = Outbox(), Outbox()
    for at in range(MAX_MESSAGES + 5):
        many.put(Parcel("t", b"%d" % at, 0, True))
    for _ in range(5):
        large.put(Parcel("t", bytes(MAX_BYTES // 3), 0, True))
    assert many.counts() == {"queued": MAX_MESSAGES, "sent": 0, "dropped": 5}
    assert many.take(0).payload == b"5"
    assert large.counts()["dropped"] == 2


def test_after_an_outage_the_present_goes_first_and_only_what_was_acknowledged_is_gone():
    outbox = Outbox()
    for at in range(4):
        outbox.put(Parcel("health", b"%d" % at, at, True))
        outbox.put(Parcel("status", b"%d" % at, at, False))
    for ticket in range(3):
        outbox.take(ticket)
    outbox.acknowledge(0)
    outbox.reconnected(now=100)
    assert emptied(outbox) == [
        ("health", b"3", True),
        ("status", b"3", True),
        *(("health/history", b"%d" % at, False) for at in (1, 2, 3)),
    ]
