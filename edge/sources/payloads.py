"""MQTT payloads, JSON or msgpack, turned into readings."""

import json
import math
from datetime import UTC, datetime
from typing import Any

import msgpack
import numpy as np

from edge.samples import LARGEST_READING, Floats, epoch_seconds

MAX_PAYLOAD_BYTES = 1 << 20
MAX_VALUES = 1 << 19  # rows times channels, once single values are repeated down a block

ABSENT = object()
_LAST_DATE_S = 1e11


class PayloadError(ValueError):
    pass


def decode(payload: bytes, encoding: str) -> Any:
    """`auto` takes anything that starts like text as JSON: the byte `7` is seven, not msgpack's 55."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError(f"a payload over the limit of {MAX_PAYLOAD_BYTES} bytes")
    if not payload:
        raise PayloadError("an empty payload")
    text = payload.removeprefix(b"\xef\xbb\xbf")
    if encoding == "auto":
        encoding = (
            "json" if text and (32 <= text[0] < 127 or (text[0] in b"\t\r\n" and text[1:])) else "msgpack"
        )
    try:
        if encoding == "msgpack":
            return msgpack.unpackb(payload, timestamp=1, strict_map_key=False)
        return json.loads(text) if text.lstrip()[:1] in b'{["tf' or text == b"null" else float(text)
    except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException):
        raise PayloadError(f"a payload that is not valid {encoding}: {payload[:40]!r}") from None


def find(document: Any, path: str) -> Any:
    """The value at `a.b.0`, or ABSENT. A key that itself holds dots is tried first."""
    if isinstance(document, dict) and path in document:
        return document[path]
    for part in path.split("."):
        if isinstance(document, dict) and part in document:
            document = document[part]
        elif isinstance(document, list) and part.isdecimal() and int(part) < len(document):
            document = document[int(part)]
        else:
            return ABSENT
    return document


def gather(document: Any, path: str) -> Any:
    """Like `find`, and a list of maps gives one value from each."""
    if isinstance(document, list) and document and isinstance(document[0], dict):
        values = [find(row, path) for row in document]
        if any(value is not ABSENT for value in values):
            return [None if value is ABSENT else value for value in values]
    return find(document, path)


def table(columns: dict[str, Any]) -> Floats:
    """(rows, channels) from each channel's number or list of numbers. A lone number fills its column."""
    lengths = {len(column) for column in columns.values() if isinstance(column, list)}
    if not lengths:
        return np.array([[_number(name, value) for name, value in columns.items()]])
    if len(lengths) > 1 or 0 in lengths:
        raise PayloadError(f"lists of {sorted(lengths)[:8]} readings; a block needs equal lengths above 0")
    (rows,) = lengths
    if rows * len(columns) > MAX_VALUES:
        raise PayloadError(f"a block of {rows * len(columns)} readings; the limit is {MAX_VALUES}")
    values = np.empty((rows, len(columns)))
    for at, (name, column) in enumerate(columns.items()):
        try:
            values[:, at] = (
                np.fromiter(column, float, rows) if isinstance(column, list) else _number(name, column)
            )
        except (TypeError, ValueError, OverflowError):
            values[:, at] = [
                _number(name, item) for item in (column if isinstance(column, list) else [column])
            ]
    return values


def timestamps(found: Any, rows: int) -> Floats:
    """Unix seconds from a number, an ISO 8601 text (UTC unless it says otherwise), or one for each row."""
    items = found if isinstance(found, list) else [found]
    if isinstance(found, list) and len(items) != rows:
        raise PayloadError(f"{len(items)} timestamps for {rows} rows")
    seconds = epoch_seconds(np.array([_moment(item) for item in items]))
    if not (np.abs(seconds) < _LAST_DATE_S).all():
        raise PayloadError(f"a timestamp that is not a time: {str(items[0])[:40]!r}")
    return seconds


def _moment(item: Any) -> float:
    number = _number("the timestamp", item)
    if isinstance(item, str) and math.isnan(number):
        try:
            moment = datetime.fromisoformat(item)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            pass
    return number


def _number(name: str, value: Any) -> float:
    """Null, and text such as "Bad", are missing readings. A structure is a mistake in the config."""
    if value is None:
        return math.nan
    if not isinstance(value, (int, float, str)):
        kind = "map" if isinstance(value, dict) else type(value).__name__
        raise PayloadError(f"{name} is a {kind}, not a number; give the path to the number in `fields`")
    try:
        return float(value)
    except ValueError:
        return math.nan
    except OverflowError:
        return LARGEST_READING
