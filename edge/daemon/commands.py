"""Reads a command from the broker, has the engine carry it out, and says how it went."""

from typing import Any

from edge.engine.engine import Engine
from edge.engine.requests import Label, make_request
from edge.errors import EdgeError
from edge.mqtt.commands import MAX_COMMAND_BYTES, Command
from edge.mqtt.messages import Fields
from edge.sources.payloads import PayloadError, decode
from edge.sources.stamps import Stamps

_MAX_ID_LENGTH = 64
_ROUNDING_S = 0.001  # of a message's ts


def obey(command: Command, engine: Engine, now: float, utc_s: float) -> Fields:
    """The acknowledgement's fields. Nothing changes unless `ok` is true."""
    answer: Fields = {"id": None, "command": None, "ok": False, "error": None}
    try:
        if len(command.payload) > MAX_COMMAND_BYTES:
            raise EdgeError(f"a command may have at most {MAX_COMMAND_BYTES} bytes")
        fields = decode(command.payload, "auto")
        if not isinstance(fields, dict):
            raise EdgeError('expected a map such as {"command": "reset"}')
        answer |= {key: _echo(fields.get(key)) for key in ("id", "command")}
        if command.retained:
            raise EdgeError("a retained command is never obeyed; clear it, and send it again without retain")
        engine.allowed(command.monitor, command.asset, answer["command"])
        request = make_request(fields)
        if request.command == "label":
            request = request._replace(label=_label(fields, utc_s))
        more = engine.obey(command.monitor, command.asset, request, now)
    except (EdgeError, PayloadError) as error:
        return answer | {"error": str(error)}
    return answer | {"ok": True} | more


def _echo(value: Any) -> Any:
    if isinstance(value, str):
        return value[:_MAX_ID_LENGTH]
    return value if isinstance(value, int) and abs(value) < 2**63 else None


def _label(request: dict[Any, Any], utc_s: float) -> Label:
    if not isinstance(request.get("label"), (str, int, float)) or "from" not in request:
        raise EdgeError("label needs `label`, `from` and, unless the span lasts until now, `to`")
    start_s, end_s = Stamps().many([request["from"], request.get("to", utc_s)])
    if start_s > end_s:
        raise EdgeError("`from` is later than `to`")
    return Label(str(request["label"]), start_s - _ROUNDING_S, end_s + _ROUNDING_S)
