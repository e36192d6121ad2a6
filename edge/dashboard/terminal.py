"""Messages as lines of text, coloured on a terminal."""

from typing import Any

from rich.console import Console
from rich.text import Text

_CALM, _NEUTRAL = ("normal", "stable", "online"), ("learning", "off")


class Transcript:
    def __init__(self) -> None:
        self._console = Console(highlight=False, soft_wrap=True)
        self._online: dict[str, bool] = {}

    def say(self, elapsed_s: float, text: str) -> None:
        self._print(Text.assemble(f"{elapsed_s:5.1f} s  ", (f">> {text}", "bold cyan")))

    def show(self, elapsed_s: float, topic: str, message: dict[str, Any]) -> None:
        """A status is shown only when the node comes or goes."""
        if "online" in message:
            if self._online.get(topic) == message["online"]:
                return
            self._online[topic] = message["online"]
        verdict, detail = _describe(message)
        colour = (
            "green"
            if verdict in _CALM
            else "dim"
            if verdict in _NEUTRAL
            else "yellow"
            if verdict == "degrading"
            else "bold red"
        )
        quality = message.get("quality", "good")
        note = "" if quality == "good" else f"  [data {quality}]"
        self._print(
            Text.assemble(f"{elapsed_s:5.1f} s  {topic:38} ", (f"{verdict:10}", colour), f" {detail}{note}")
        )

    def _print(self, line: Text) -> None:
        line.rstrip()
        self._console.print(line)


def _describe(message: dict[str, Any]) -> tuple[str, str]:
    if "online" in message:
        return "online" if message["online"] else "offline", ""
    if "estimate" in message:
        estimates = ", ".join(
            f"{name} should read {message['estimate'][name]:.4g}" for name in message["suspects"]
        )
        return message["state"], f"mode {message['mode']}" + (f"; {estimates}" if estimates else "")
    if "state" in message:
        return message["state"], "p: " + ", ".join(f"{name} {p:.2f}" for name, p in message["p"].items())
    if message["rul"] is None:
        return message["outlook"], ""
    rul, low, high = (
        "?" if message[key] is None else f"{message[key]:.0f}" for key in ("rul", "rul_lo", "rul_hi")
    )
    return message["outlook"], f"rul {rul} {message['unit']} (90%: {low} to {high})"
