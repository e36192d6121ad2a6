"""What the benchmarks share: the product's own commands, and tables."""

import contextlib
import io
import json
import platform
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from edge.cli import main


def edge(*words: object) -> list[dict[str, Any]]:
    """Run an `edge` command in this process, and return the JSON lines that it prints."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    if code:
        raise SystemExit(err.getvalue())
    return [json.loads(line) for line in out.getvalue().splitlines() if line.startswith("{")]


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="edge-benchmark-") as folder:
        yield Path(folder)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """In Markdown, as the docs have it."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )


def hardware() -> str:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.lower().startswith("model")
    ]
    return f"{max(names, key=len, default='').partition(': ')[2]} ({platform.machine()})"
