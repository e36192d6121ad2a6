"""Reads a TOML file, however it was saved."""

import re
import tomllib
from pathlib import Path
from typing import Any

from edge.errors import EdgeError
from edge.recordings.text import guess_encoding

MAX_CONFIG_BYTES = 1 << 20

_HINTS = {
    "[\u2018\u2019\u201c\u201d\u201e]": "that line has curly quotation marks; type plain ones",
    "[\xa0\u2009\u200b\u202f\u3000]": "that line has a no-break or invisible space; type it again",
    r'"[^"]*\\': "write a path with forward slashes, or in single quotation marks",
    r"=\s*-?\d+,\d": "write a number with a decimal point, not a comma",
}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise EdgeError(f"{path}: cannot read the config: {error.strerror}") from None
    if len(data) > MAX_CONFIG_BYTES:
        raise EdgeError(f"{path} is over the limit of {MAX_CONFIG_BYTES} bytes for a config")
    text = ""
    try:
        text = data.decode(*guess_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text.rstrip("\x1a"))
    except (UnicodeError, ValueError, RecursionError) as error:
        raise EdgeError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, complaint: str) -> str:
    """For what a word processor, a web page or Windows puts in a line, and the eye does not catch."""
    found = re.search(r"at line (\d+)", complaint)
    line = "".join(text.split("\n")[int(found[1]) - 1 :][:1]) if found else ""
    return next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
