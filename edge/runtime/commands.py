"""Carries out a command, and says how it went."""

from typing import Any

from edge.engine.pipeline import Pipeline
from edge.errors import EdgeError, listing
from edge.monitors.classifier import Classifier
from edge.mqtt.commands import MAX_COMMAND_BYTES, Command
from edge.mqtt.messages import Fields
from edge.sources.payloads import PayloadError, decode, timestamps

_MAX_ID_LENGTH = 64


def obey(order: Command, pipeline: Pipeline | None, utc_s: float) -> Fields:
    """The acknowledgement's fields. Nothing changes unless `ok` is true.

    `learn` and `forget` replace the pipeline, so they are left to its owner. It is None for an unknown asset.
    """
    answer: Fields = {"id": None, "command": None, "ok": False, "error": None}
    try:
        if len(order.payload) > MAX_COMMAND_BYTES:
            raise EdgeError(f"a command may have at most {MAX_COMMAND_BYTES} bytes")
        request = decode(order.payload, "auto")
        if not isinstance(request, dict):
            raise EdgeError('expected a map such as {"command": "reset"}')
        answer |= {key: _echo(request.get(key)) for key in ("id", "command")}
        if order.retained:
            raise EdgeError("a retained command is never obeyed; clear it, and send it again without retain")
        if pipeline is None:
            raise EdgeError("this node has heard nothing from that asset")
        allowed = pipeline.settings.commands
        if answer["command"] not in allowed:
            raise EdgeError(f"this monitor's config allows only these commands: {listing(allowed)}")
        if answer["command"] == "label":
            answer["used"] = _label(request, pipeline, utc_s)
        elif answer["command"] == "reset":
            pipeline.reset()
    except (EdgeError, PayloadError) as error:
        return answer | {"error": str(error)}
    return answer | {"ok": True}


def _echo(value: Any) -> Any:
    if isinstance(value, str):
        return value[:_MAX_ID_LENGTH]
    return value if isinstance(value, int) and abs(value) < 2**63 else None


def _label(request: dict[Any, Any], pipeline: Pipeline, utc_s: float) -> int:
    assert isinstance(pipeline.monitor, Classifier)
    if not isinstance(request.get("label"), (str, int, float)) or "from" not in request:
        raise EdgeError("label needs `label`, `from` and, unless the span lasts until now, `to`")
    start_s, end_s = timestamps([request["from"], request.get("to", utc_s)], 2)
    if start_s > end_s:
        raise EdgeError("`from` is later than `to`")
    return pipeline.monitor.teach(str(request["label"]), start_s - 0.001, end_s + 0.001)
