"""Events and answers as a CSV that a spreadsheet opens with no surprise."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from edge.dashboard.history_file import Happening

_COLUMNS = (
    "time_utc",
    "node",
    "asset",
    "monitor",
    "what",
    "verdict",
    "was",
    "cause",
    "suspects",
    "why",
    "by",
    "note",
)
_ROWS_AT_ONCE = 500
# Where a cell could begin, even in a spreadsheet that splits on something other than commas.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def events_csv(happenings: Iterable[Happening]) -> Iterator[bytes]:
    """With a byte-order mark, by which Excel knows UTF-8."""
    rows = itertools.chain([_COLUMNS], map(_row, happenings))
    yield "\ufeff".encode()
    while some := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        text = io.StringIO()
        csv.writer(text).writerows(some)
        yield text.getvalue().encode()


def _row(happening: Happening) -> tuple[str, ...]:
    fields = happening.fields
    cells = fields | {
        "time_utc": str(np.datetime64(fields["ts"] // 1000, "s")).replace("T", " "),
        "node": happening.node,
        "asset": happening.asset,
        "what": fields.get("event") or fields["answer"],
        "suspects": "; ".join(fields.get("suspects", ())),
    }
    return tuple(_FORMULA.sub(r"\1'", cells.get(column) or "") for column in _COLUMNS)
