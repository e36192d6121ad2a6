"""Sparkplug B's protobuf payload: the fields of it that an edge node needs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

INT64, DOUBLE, BOOLEAN, STRING = 4, 10, 11, 12  # Sparkplug's numbers for data types
REBIRTH = "Node Control/Rebirth"

_INT32 = 3
_VALUE_FIELDS = {
    INT64: "long_value",
    DOUBLE: "double_value",
    BOOLEAN: "boolean_value",
    STRING: "string_value",
}
# Each field's number and type. A star marks one that repeats.
_MESSAGES = {
    "PropertyValue": {"type": (1, "uint32"), "int_value": (3, "uint32")},
    "PropertySet": {"keys": (1, "*string"), "values": (2, "*PropertyValue")},
    "Metric": {
        "name": (1, "string"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "long_value": (11, "uint64"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "string"),
    },
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "*Metric"), "seq": (3, "uint64")},
}


class Metric(NamedTuple):
    datatype: int
    value: Any  # None for null
    quality: int | None
    ts: int


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    kinds: Any = descriptor_pb2.FieldDescriptorProto
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for name, (number, written) in fields.items():
            kind = written.lstrip("*")
            label = kinds.LABEL_OPTIONAL if kind == written else kinds.LABEL_REPEATED
            field = message.field.add(name=name, number=number, label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


def encode(
    ts: int, seq: int | None, metrics: Iterable[tuple[str, Metric]], historical: bool = False
) -> bytes:
    payload = _Payload(timestamp=max(ts, 0), seq=seq)
    for name, (datatype, value, quality, own_ts) in metrics:
        held = {"is_null": True} if value is None else {_VALUE_FIELDS[datatype]: value}
        metric = payload.metrics.add(
            name=name, timestamp=max(own_ts, 0), datatype=datatype, is_historical=historical or None, **held
        )
        if quality is not None:
            metric.properties.keys.append("Quality")
            metric.properties.values.add(type=_INT32, int_value=quality)
    return bytes(payload.SerializeToString())


def asks_for_rebirth(command: bytes) -> bool:
    try:
        metrics = _Payload.FromString(command).metrics
    except (DecodeError, UnicodeError):
        return False
    return any(metric.name == REBIRTH and metric.boolean_value for metric in metrics)
