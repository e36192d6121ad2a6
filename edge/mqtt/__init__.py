"""The broker: links to it, and the messages that go out over them."""
