"""The shapes that readings come in: maps, batches of maps, and lists of tag, value, quality and time. No I/O.

`Shapes.follow` finds what a path names, and `Shapes.walk` finds everything. Both note what the maps on the way say
of each value: its time, its quality and its sender.
"""

import functools
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from edge.sources.payloads import ABSENT, find
from edge.sources.quality import Flag, Weight

MOST_DEPTH = 12
_MOST_CACHED_KEYS, _MOST_CACHED_CHARS = 300, 8192
_MOST_PHASES = 4  # a longer list of like maps is a batch, even with no times in it

# Keys, in lower case and without separators. Where a map has several of one kind, the first here counts.
_VALUES = ("value", "val", "v")
_TAGS = (
    *("tag", "tagname", "tagpath", "metric", "variable", "point", "parameter", "displayname", "name", "n"),
    *("key", "tagid", "nodeid", "id", "address", "sensor", "channel"),
)
_TIMES = (
    "sourcetimestamp",
    "timestamp",
    "ts",
    "time",
    "t",
    "datetime",
    "timestampms",
    "epoch",
    "utc",
    "date",
)
_ABOUT_A_VALUE = re.compile(r"(data)?type|alias|seq|index|unit|u|min|max|handle")
_QUALITIES = ("quality", "qualitycode", "qual", "qc", "q", "statuscode", "valid", "isvalid", "good", "isgood")
_STATUSES = ("status", "success")
_OWN_FLAG = re.compile(rf"(.+?)[._ -]({'|'.join(_QUALITIES)}|status)|(.+?)(quality|valid)", re.IGNORECASE)
_SENDER = re.compile(
    r"(device|dev|machine|asset|equipment|station|node|slave|meter|motor|pump)(id|name|eui|addr|address)"
    r"|(sensor|unit)id|sensorname|device|machine|asset|equipment|station|node|slave"
    r"|serial(no|number)?|sn|mac|imei|id|name|model"
)
_ABOUT_THE_SENDER = ("tags", "enddeviceids", "deviceinfo", "device", "meta", "metadata", "header")
_PASSING = re.compile(r"state|mode|units?|alarm|level|severity|seq")  # tags that change on one machine
# These wrap readings, and add nothing to their names.
_WRAPPERS = re.compile(r"fields|values?|data|(decoded)?payload|d|object|uplinkmessage|readings|measurements")
_BATCHES = re.compile(r"readings|samples|batch|records|rows|points|data|values|measurements|messages|metrics")

Sender = tuple[tuple[str, Any], ...]


class Roles(NamedTuple):
    """Which of a map's keys say what."""

    value: str | None
    tag: str | None
    time: str | None
    flags: tuple[tuple[str, Weight], ...]  # on the whole map
    own_flags: dict[str, str]  # for a key, the one that holds its quality
    senders: tuple[str, ...]
    about: tuple[str, ...]  # hold maps that tell of the sender
    others: tuple[str, ...]

    @property
    def telling(self) -> tuple[str, ...]:
        """The keys that bear on whether a reading is believed."""
        return (*(key for key, _ in self.flags), *self.own_flags.values(), *self.senders, *self.about)


class Setting(NamedTuple):
    """What the maps around a value say of it."""

    time: Any = None
    stated: Any = None  # the time at the path that the config gives
    flags: tuple[Flag, ...] = ()
    sender: Sender = ()
    row: int = -1  # its place in a batch
    label: str = ""  # the name of the nearest map that has one


class Reading(NamedTuple):
    path: str  # or its tag
    name: str  # the path without wrappers; or its tag
    value: Any
    setting: Setting
    tagged: bool = False


class Placed(NamedTuple):
    """A path gives a place in a list whose entries have names. This tag is there just now, if any is."""

    tag: str | None


def plain_key(key: str) -> str:
    return re.sub(r"[_ @-]", "", key).lower()


def roles_of(node: dict[Any, Any]) -> Roles:
    keys = tuple(node)
    try:
        small = len(keys) <= _MOST_CACHED_KEYS and sum(map(len, keys)) <= _MOST_CACHED_CHARS
    except TypeError:  # msgpack's keys may be numbers
        small = False
    return _cached_roles(keys) if small else _roles(keys)


def _roles(all_keys: tuple[Any, ...]) -> Roles:
    keys = {plain_key(key): key for key in all_keys if isinstance(key, str)}
    value, tag, time = (next((keys[k] for k in kind if k in keys), None) for kind in (_VALUES, _TAGS, _TIMES))
    flags = [(keys[key], Weight.LIKELY) for key in _QUALITIES if key in keys]
    flags += [(keys[key], Weight.STATUS) for key in _STATUSES if key in keys]
    own_flags = {}
    for key in keys.values():
        if (
            len(key) < 200
            and (own := _OWN_FLAG.fullmatch(key))
            and (of := plain_key(own[1] or own[3])) in keys
        ):
            own_flags[keys[of]] = key
    senders = tuple(key for plain, key in keys.items() if _SENDER.fullmatch(plain))
    about = tuple(keys[key] for key in _ABOUT_THE_SENDER if key in keys)
    known = {value, tag, time, *(key for key, _ in flags), *senders}
    others = tuple(
        key for plain, key in keys.items() if key not in known and not _ABOUT_A_VALUE.fullmatch(plain)
    )
    return Roles(value, tag, time, tuple(flags), own_flags, senders, about, others)


_cached_roles = functools.lru_cache(128)(_roles)


def is_entry(node: dict[Any, Any], roles: Roles) -> bool:
    """Whether the map is about one value. A `v` among other numbers is volts."""
    if roles.value is None:
        return False
    return len(roles.value) > 1 or not any(type(node[key]) in (int, float) for key in roles.others)


def is_maps(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and isinstance(node[0], dict)


def is_bare(document: Any) -> bool:
    return not isinstance(document[0] if isinstance(document, list) and document else document, (dict, list))


def tag_of(node: Any) -> str | None:
    """If it is an entry that names itself."""
    if isinstance(node, dict) and (roles := roles_of(node)).tag and is_entry(node, roles):
        return str(node[roles.tag]) if type(node[roles.tag]) in (str, int) else None
    return None


class Shapes:
    """`paths` are those of the channels: no key of theirs is taken for a flag or a sender."""

    def __init__(
        self, paths: Collection[str] = (), timestamp: str | None = None, quality: str | bool = True
    ) -> None:
        self._taken = {path.rpartition(".")[2] for path in paths}
        self._timestamp, self._quality = timestamp, quality
        parts = timestamp.split(".") if timestamp else []
        self._row_stamps = [".".join(parts[at:]) for at in range(len(parts))]
        places: dict[str, set[str]] = {}
        for path in paths:
            parts = path.split(".")
            for at, part in enumerate(parts):
                if part.isdecimal():
                    places.setdefault(parts[at - 1] if at else "", set()).add(part)
        self._picked = {key for key, used in places.items() if len(used) > 1}  # lists of unlike things

    def start(self, document: Any) -> Setting:
        stated = find(document, self._timestamp) if self._timestamp else ABSENT
        return Setting() if stated is ABSENT else Setting(stated=stated)

    def follow(self, node: Any, path: str, setting: Setting, key: str = "") -> Iterator[Reading | Placed]:
        """The values at `a.b.0`. A key may itself hold dots. A batch on the way gives a value from each row."""
        if isinstance(node, dict):
            head, _, rest = (path, "", "") if path in node else path.partition(".")
            while rest and head not in node:
                more, _, rest = rest.partition(".")
                head = f"{head}.{more}"
            if head in node:
                roles = roles_of(node)
                setting = self._for_key(node, roles, head, self._enter(node, roles, setting))
                if rest:
                    yield from self.follow(node[head], rest, setting, head)
                else:
                    yield self._unwrap(node[head], path, setting)
        elif isinstance(node, list):
            head, _, rest = path.partition(".")
            if head.isdecimal() and len(head) < 10:
                yield from self._at_place(node, int(head), rest, setting, key)
            elif (whole := self._column(node, path, setting)) is not None:
                yield whole
            else:
                for at, row in enumerate(node):
                    if isinstance(row, dict):
                        yield from self.follow(row, path, self._in_row(row, at, setting))

    def walk(
        self, node: Any, setting: Setting, path: str = "", name: str = "", depth: int = 0
    ) -> Iterator[Reading]:
        """Every value that is not itself a time, a flag or a sender."""
        if depth > MOST_DEPTH:
            return
        if isinstance(node, dict):
            yield from self._walk_map(node, setting, path, name, depth)
        elif is_bare(node):
            yield Reading(path, name, node, setting)
        elif is_maps(node) and any(map(tag_of, node[:8])):
            for entry in node:
                if isinstance(entry, dict):
                    yield from self._walk_map(entry, setting, path, name, depth, listed=True)
        elif is_maps(node) and (not path or _is_batch(node, path.rpartition(".")[2])):
            for at, row in enumerate(node):
                if isinstance(row, dict):
                    yield from self._walk_map(row, self._in_row(row, at, setting), path, "", depth + 1)
        else:
            for at, item in enumerate(node):
                yield from self.walk(item, setting, _join(path, str(at)), _join(name, str(at)), depth + 1)

    def _walk_map(
        self, node: dict[Any, Any], setting: Setting, path: str, name: str, depth: int, listed: bool = False
    ) -> Iterator[Reading]:
        roles = roles_of(node)
        setting = self._enter(node, roles, setting)
        entry = is_entry(node, roles)
        if (tag := tag_of(node)) is not None:
            own = setting._replace(
                sender=tuple(pair for pair in setting.sender if pair != (roles.tag, node[roles.tag]))
            )
            value = node[roles.value]
            if isinstance(value, dict) and not is_entry(value, roles_of(value)):
                yield from (one._replace(tagged=True) for one in self.walk(value, own, tag, tag, depth + 1))
            else:
                yield self._unwrap(value, tag, own)._replace(tagged=True)
            return
        if listed and roles.tag and roles.value is None and isinstance(tag := node[roles.tag], str):
            own = setting._replace(sender=tuple(pair for pair in setting.sender if pair[0] != roles.tag))
            yield Reading(tag, tag, None, own, True)  # it has an error in place of its value
            return
        told = {roles.time, *roles.telling}
        for key, item in node.items():
            if not (key and isinstance(key, str)):
                continue
            if key in told and key not in self._taken and not _may_be_a_reading(key, item, roles, entry):
                continue
            own = self._for_key(node, roles, key, setting)
            if entry and key == roles.value and is_bare(item):
                # Influx names a lone value by its measurement.
                label = setting.label if not name else ""
                yield Reading(
                    label or (path if name else _join(path, key)), label or name, item, own, bool(label)
                )
            else:
                wraps = isinstance(item, (dict, list)) and not is_bare(item) and _is_wrapper(key)
                yield from self.walk(
                    item, own, _join(path, key), name if wraps else _join(name, key), depth + 1
                )

    def _at_place(
        self, node: list[Any], at: int, rest: str, setting: Setting, key: str
    ) -> Iterator[Reading | Placed]:
        item = node[at] if at < len(node) else None
        named = next((entry for entry in node[:8] if tag_of(entry)), None)
        if named is not None and rest.partition(".")[0] in ("", roles_of(named).value):
            yield Placed(tag_of(item))
        elif (
            rest
            and is_maps(node)
            and key not in self._picked
            and len(rows := self._kin(node, at, rest, setting)) > 1
        ):
            yield from rows
        elif at < len(node):
            yield from self.follow(item, rest, setting) if rest else [self._unwrap(item, str(at), setting)]

    def _kin(self, node: list[Any], at: int, rest: str, setting: Setting) -> list[Reading]:
        """If the entry at that place is one of a series in time, that series."""
        found = [
            reading
            for row, entry in enumerate(node)
            if isinstance(entry, dict)
            for reading in self.follow(entry, rest, self._in_row(entry, row, setting))
            if isinstance(reading, Reading)
        ]
        own = next((one for one in found if one.setting.row >= at), None)
        kin = [one for one in found if own and _machine(one) == _machine(own)]
        return kin if len({str((one.setting.time, one.setting.stated)) for one in kin}) > 1 else []

    def _column(self, rows: list[Any], key: str, setting: Setting) -> Reading | None:
        """A batch of like rows that say nothing but their readings and times is read at once."""
        if not is_maps(rows) or key not in rows[0] or isinstance(self._quality, str):
            return None
        keys, roles = rows[0].keys(), roles_of(rows[0])
        stamp = next((path for path in self._row_stamps if find(rows[0], path) is not ABSENT), None)
        if roles.telling or (stamp and stamp not in keys) or isinstance(rows[0][key], (dict, list)):
            return None
        if not all(isinstance(row, dict) and row.keys() == keys for row in rows):
            return None
        time = (
            [row[roles.time] for row in rows]
            if roles.time and roles.time not in self._taken
            else setting.time
        )
        stated = [row[stamp] for row in rows] if stamp else setting.stated
        return Reading(
            key, key, [row[key] for row in rows], setting._replace(time=time, stated=stated, row=0)
        )

    def _unwrap(self, node: Any, path: str, setting: Setting) -> Reading:
        while isinstance(node, dict) and is_entry(node, roles := roles_of(node)):
            node, setting = (
                node[roles.value],
                self._enter(node, roles, setting)._replace(row=max(setting.row, 0)),
            )
        return Reading(path, path, node, setting)

    def _in_row(self, row: dict[Any, Any], at: int, setting: Setting) -> Setting:
        for path in self._row_stamps:
            if (stated := find(row, path)) is not ABSENT:
                return setting._replace(stated=stated, row=at)
        return setting._replace(row=at)

    def _enter(self, node: dict[Any, Any], roles: Roles, setting: Setting) -> Setting:
        time, stated, flags, sender, row, label = setting
        taken = self._taken
        if roles.time and roles.time not in taken and node[roles.time] is not None:
            time = node[roles.time] if time is None or not _is_small(node[roles.time]) else time
        entry = is_entry(node, roles)
        if self._quality is True:
            for key, weight in roles.flags:
                if key not in taken:
                    weight = Weight(weight + 1) if entry else weight
                    flags += (Flag(plain_key(key), node[key], weight),)
        elif self._quality and (flag := find(node, self._quality)) is not ABSENT:
            flags += (Flag(self._quality, flag, Weight.CERTAIN),)
        if roles.tag and isinstance(node[roles.tag], str):
            label = node[roles.tag]
        keys = dict.fromkeys((*roles.senders, roles.tag)) if entry and roles.tag else roles.senders
        sender += tuple(
            (key, node[key]) for key in keys if key not in taken and type(node[key]) in (str, int)
        )
        for key in roles.about:
            if isinstance(about := node[key], dict):
                sender += _senders_in(key, about)
                if key == "tags" and self._quality is True:
                    flags += tuple(
                        Flag(plain_key(k), about[k], weight) for k, weight in roles_of(about).flags
                    )
        return Setting(time, stated, flags, sender, row, label)

    def _for_key(self, node: dict[Any, Any], roles: Roles, key: str, setting: Setting) -> Setting:
        own = roles.own_flags.get(key)
        if own is None or self._quality is not True or own in self._taken:
            return setting
        weight = Weight.VALUE_STATUS if own.lower().endswith("status") else Weight.CERTAIN
        return setting._replace(flags=(*setting.flags, Flag("quality of a field", node[own], weight)))


def partition(document: Any, path: str, group: Callable[[Any], object], depth: int = 0) -> dict[Any, Any]:
    """The document once for each group that the field at `path` falls in, with only that group's rows of a batch.

    It is empty if the field is nowhere. An Influx tag needs no `tags.` before it.
    """
    if isinstance(document, dict):
        for where in (path, f"tags.{path}"):
            if (found := find(document, where)) is not ABSENT and not isinstance(found, (dict, list)):
                return {group(found): document}
        for key, item in document.items() if depth < MOST_DEPTH else ():
            if is_maps(item) and (parts := partition(item, path.removeprefix(f"{key}."), group, depth + 1)):
                return {name: {**document, key: rows} for name, rows in parts.items()}
            if (
                isinstance(item, dict)
                and isinstance(key, str)
                and (_is_wrapper(key) or path.startswith(f"{key}."))
            ):
                parts = partition(item, path.removeprefix(f"{key}."), group, depth + 1)
                if parts:
                    return {name: {**document, key: part} for name, part in parts.items()}
        return {}
    groups: dict[Any, Any] = {}
    for row in document if is_maps(document) and depth < MOST_DEPTH else ():
        for name, part in partition(row, path, group, depth + 1).items():
            groups.setdefault(name, []).append(part)
    return groups


def _senders_in(key: str, about: dict[Any, Any]) -> Sender:
    """Every tag of Influx's tells one series from another."""
    roles = roles_of(about)
    flags = [flag for flag, _ in roles.flags]
    names = (
        [k for k in about if k not in flags and not _PASSING.fullmatch(str(k))]
        if key == "tags"
        else roles.senders
    )
    return tuple((f"{key}.{name}", about[name]) for name in names if type(about[name]) in (str, int))


def _machine(reading: Reading) -> Sender:
    return reading.setting.sender


def _may_be_a_reading(key: str, item: Any, roles: Roles, entry: bool) -> bool:
    """`t` may be a temperature, `q` a flow and `id` a current; and a map about the sender may hold readings too."""
    if key == roles.time:
        return not entry and _is_small(item) and len(key) == 1
    if isinstance(item, dict):
        return key not in roles.about and not entry
    return type(item) is float or (type(item) is int and not entry and key.lower() == "q" and item != 192)


def _is_small(time: Any) -> bool:
    return type(time) in (int, float) and time < 1e9


@functools.lru_cache(256)
def _is_short_wrapper(key: str) -> bool:
    return _WRAPPERS.fullmatch(plain_key(key)) is not None


def _is_wrapper(key: str) -> bool:
    return len(key) < 32 and _is_short_wrapper(key)


def _is_batch(rows: list[Any], key: str) -> bool:
    return bool(roles_of(rows[0]).time or len(rows) > _MOST_PHASES or _BATCHES.fullmatch(plain_key(key)))


def _join(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key
