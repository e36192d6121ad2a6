"""Whether the flags that come with a reading say that it is good. No I/O."""

import re
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from edge.sources.base import Counters

_GOOD = re.compile(r"good|ok|valid|normal|true|gut|the operation succeeded")
_BAD = re.compile(
    r"bad|uncertain|invalid|questionable|doubtful|stale|offline|disconnected|no.?(data|probe|sensor)"
)
# Of a quality these are bad too. Of a status they may speak of the machine, whose readings then matter most.
_ALSO_BAD = re.compile(r"false|.*(err|fail|fault|time.?out|not.?connected|out.?of|over.?range|under.?range)")
_CODE = re.compile(r"-?\d{1,10}|0x[0-9a-f]{1,8}")

_UA_UNCERTAIN = 0x40000000  # in OPC UA, 0 is good and trouble sets one of the top two bits
_DA_GOOD = range(192, 220)
_DA_BAD = {*range(0, 36, 4), 64, 68, 80, 84, 88, 500}  # the last is Sparkplug's stale
_MOST_KEYS = 32


class Weight(IntEnum):
    """How surely a key is about the reading. Each is one more in a map that holds a single value."""

    STATUS = 0
    VALUE_STATUS = 1
    LIKELY = 2
    CERTAIN = 3


class Flag(NamedTuple):
    key: str
    value: Any
    weight: Weight


class _Scheme:
    """What one key's codes have been seen to mean."""

    def __init__(self) -> None:
        self.good: int | None = None
        self.proven = False  # else it is only the first that came
        self.worded = False  # it has used a word that is known to be good
        self.no_flag = False  # its numbers are a measurement, such as a radio's signal
        self.readings: dict[str, Any] = {}  # each channel's first with that code


class Quality:
    """`good` are the flags that the config trusts, if it lists any."""

    def __init__(self, good: Iterable[str | int | bool], counters: Counters) -> None:
        self.guessed = False  # at the last reading
        self._good = {_word(flag) for flag in good}
        self._counters = counters
        self._schemes: dict[str, _Scheme] = {}

    def screen(self, channel: str, value: Any, flags: tuple[Flag, ...]) -> Any:
        """The value, or a list of them, with None for each that is bad."""
        self.guessed = False
        for key, flag, weight in flags:
            if not isinstance(value, list):
                value = value if self._is_good(channel, Flag(key, flag, weight), value) else None
            elif isinstance(flag, list) and len(flag) == len(value):
                pairs = zip(flag, value, strict=True)
                value = [
                    one if self._is_good(channel, Flag(key, own, weight), one) else None for own, one in pairs
                ]
            elif not self._is_good(channel, Flag(key, flag, weight), value[:1]):
                value = [None] * len(value)
        return value

    def note(self, flags: Iterable[Flag]) -> None:
        """Those of other readings. One 192 shows that the codes are OPC DA's."""
        for key, said, weight in flags:
            if said == 192 and weight == Weight.CERTAIN:
                scheme = self._scheme(key)
                scheme.good, scheme.proven = 192, True

    def _scheme(self, key: str) -> _Scheme:
        if key not in self._schemes and len(self._schemes) >= _MOST_KEYS:
            self._schemes.clear()
        return self._schemes.get(key) or self._schemes.setdefault(key, _Scheme())

    def _is_good(self, channel: str, flag: Flag, value: Any) -> bool:
        key, said, weight = flag
        if isinstance(said, dict):  # OPC UA's status code
            said = next(
                (said[part] for part in ("Code", "code", "value", "Symbol", "name") if part in said), None
            )
        if isinstance(said, float) and said.is_integer() and weight == Weight.CERTAIN:
            said = int(said)
        if not isinstance(said, (str, int)) or said == "":
            return True
        word = _word(said)
        if self._good and weight >= Weight.LIKELY:
            return word in self._good
        scheme = self._scheme(key)
        if _CODE.fullmatch(word):
            return self._is_good_code(channel, flag, int(word, 16 if "x" in word else 10), scheme, value)
        if _BAD.match(word):
            return False
        if _GOOD.match(word):
            scheme.worded = True
            return True
        if weight == Weight.STATUS or (word == "false" and key == "status"):
            return (key, word) != ("success", "false")
        if _ALSO_BAD.match(word):
            return False
        return weight == Weight.VALUE_STATUS or self._guess(channel, flag, not scheme.worded)

    def _is_good_code(self, channel: str, flag: Flag, code: int, scheme: _Scheme, value: Any) -> bool:
        """0 is bad in OPC DA and good in OPC UA, so the other codes decide."""
        if flag.weight == Weight.STATUS:
            return True
        if flag.weight == Weight.LIKELY and flag.key in ("q", "good") and 192 not in (code, scheme.good):
            scheme.no_flag |= code not in _DA_BAD  # a flow, or a count of parts
            return True
        if code >= _UA_UNCERTAIN or (code < 0 and flag.weight == Weight.CERTAIN):
            if scheme.good in (None, 0):
                scheme.good, scheme.proven = 0, True
            return False
        if flag.key == "statuscode":
            return not 400 <= code < 600  # as in HTTP; the rest are OPC UA's kinds of good
        if flag.key in ("valid", "isvalid", "good", "isgood", "success"):
            return code != 0
        if flag.weight != Weight.CERTAIN:
            scheme.no_flag |= code not in _DA_BAD and code not in (1, 192, 216)
            if scheme.no_flag:
                return True
        if code in _DA_GOOD:
            scheme.good, scheme.proven = 192, True
            return True
        if scheme.good == 192:
            return False
        if flag.weight == Weight.VALUE_STATUS:
            return True
        if code in _DA_BAD and code:
            return flag.weight != Weight.CERTAIN
        if not scheme.proven and (code == 1 or (flag.key, code) == ("qc", 3)):  # the second is Siemens's
            scheme.good, scheme.proven = code, True
        if scheme.good is None:
            scheme.good = code
        if scheme.proven and (code == 0 or code == scheme.good):
            return code == scheme.good
        if code == scheme.good and value != scheme.readings.setdefault(
            channel, value
        ):  # a dead tag repeats its last value, or sends 0
            scheme.proven = True
            self._counters.throttle.report(
                "quality", f"{flag.key} {code} comes with live readings, so it is taken for good"
            )
            self._counters.settle("quality")
            return True
        return self._guess(channel, flag, code == scheme.good and value != 0)

    def _guess(self, channel: str, flag: Flag, believed: bool) -> bool:
        self.guessed = True
        found = f"{channel} has {flag.key} {str(flag.value)[:40]!a}, which is not a known quality"
        outcome = "it is believed" if believed else "the reading is missing"
        self._counters.complain("quality", f"{found}, and {outcome}; list those to trust with good")
        return believed


def _word(flag: str | int) -> str:
    return str(flag)[:64].strip().casefold()
