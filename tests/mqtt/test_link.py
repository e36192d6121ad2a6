from edge.mqtt.broker import BrokerSettings
from edge.mqtt.link import Link
from tests.support.live import until


class Fragile(Link):
    def __init__(self, url):
        super().__init__(BrokerSettings(url=url), "fragile", "test")
        self.subscriptions, self.numbers = 0, []

    def on_connected(self, client):
        client.subscribe("in")

    def on_subscribed(self):
        self.subscriptions += 1

    def on_message(self, message):
        self.numbers.append(int(message.payload))


def test_an_exception_in_a_callback_costs_one_connection(plant):
    link = Fragile(plant.broker.url)
    link.start()
    for subscriptions, payload in enumerate([b"not a number", b"7"], 1):
        until(lambda: link.subscriptions == subscriptions)  # noqa: B023
        plant.scada.send("in", payload)
    assert until(lambda: link.numbers) == [7]
    link.stop()
