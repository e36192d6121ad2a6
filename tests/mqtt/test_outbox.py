import itertools

from edge.mqtt.outbox import MAX_BYTES, MAX_MESSAGES, Outbox


def emptied(outbox):
    messages = itertools.takewhile(
        bool, (outbox.take(ticket, history=True) for ticket in itertools.count(100))
    )
    return [(message.topic, message.payload, message.retain) for message in messages]


def test_memory_is_capped_and_routine_messages_go_before_changes():
    many, large = Outbox(), Outbox()
    for at in range(3 * MAX_MESSAGES):
        many.put("t", b"%d" % at, keep=True, change=at % 1000 == 0)
    for _ in range(5):
        large.put("t", bytes(MAX_BYTES // 3), keep=True)
    kept = [int(message.payload) for message in many.to_save()[0]]
    assert many.counts()["dropped"] == 3 * MAX_MESSAGES - len(kept) >= 2 * MAX_MESSAGES
    assert kept[:3] + kept[-1:] == [0, 1000, 2000, 3 * MAX_MESSAGES - 1]
    assert len(emptied(many)) < MAX_MESSAGES
    assert large.counts()["dropped"] == 2


def test_after_an_outage_the_present_goes_first_and_only_what_was_acknowledged_is_gone():
    outbox = Outbox()
    for at in range(4):
        outbox.put("health", b"%d" % at, keep=True)
        outbox.put("status", b"%d" % at, keep=False)
    for ticket in range(3):
        outbox.take(ticket, history=False)
    outbox.acknowledge(0)
    outbox.after_outage()
    outbox.add_page([], *outbox.next_page()[1:])
    assert emptied(outbox) == [
        ("health", b"3", True),
        ("status", b"3", True),
        *(("health/history", b"%d" % at, False) for at in (1, 2, 3)),
    ]


def test_a_message_acknowledged_while_it_is_being_saved_is_deleted_next_time():
    outbox = Outbox()
    outbox.put("health", b"", keep=True)
    outbox.take(0, history=False)
    gained, lost = outbox.to_save()
    outbox.acknowledge(0)
    outbox.saved(gained, lost, stored=1, dropped=0)
    assert (outbox.to_save(), outbox.counts()["queued"]) == (([], {1}), 0)
