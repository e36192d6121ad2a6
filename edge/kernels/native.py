"""Finds and loads the build that `edge compile` made, without importing numba."""

import functools
import importlib.machinery
import importlib.util
import itertools
import os
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

MODULE = "edge_native"


@dataclass(frozen=True)
class Build:
    module: ModuleType | None
    why_not: str = ""


@functools.cache
def cache_folder() -> Path:
    """Named after all that compiled code depends on, so that a stale build is never even found."""
    try:
        with open("/proc/cpuinfo") as file:
            cpu = [
                line
                for line in itertools.takewhile(str.strip, file)
                if line.startswith(("model name", "flags", "Features", "CPU part"))
            ]
    except OSError:
        cpu = []
    text = repr((sys.implementation.cache_tag, np.__version__, os.uname().machine, cpu)).encode()
    here = Path(__file__).parent
    text += b"".join(
        source.read_bytes() for source in (*sorted(here.glob("*.py")), here.parent / "samples.py")
    )
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(
        os.environ.get("CACHE_DIRECTORY") or f"{user_cache}/edge",
        f"{zlib.crc32(text):08x}{zlib.adler32(text):08x}",
    )


def file_for(contents: bytes) -> Path:
    """A build carries its checksum in its name: loading a damaged one would crash the process."""
    return cache_folder() / f"{MODULE}-{zlib.crc32(contents):08x}.so"


@functools.cache
def load() -> Build:
    if os.environ.get("EDGE_KERNELS") == "jit":
        return Build(None, "EDGE_KERNELS=jit is set")
    why_not = "they have not been compiled for this version and CPU"
    try:
        for path in cache_folder().glob(f"{MODULE}-*.so"):
            why_not = f"{path} is damaged"
            if file_for(path.read_bytes()) == path:
                loader = importlib.machinery.ExtensionFileLoader(MODULE, str(path))
                return Build(
                    importlib.util.module_from_spec(
                        importlib.machinery.ModuleSpec(MODULE, loader, origin=str(path))
                    )
                )
    except (OSError, ImportError) as error:
        why_not = f"their build does not load: {error}"
    return Build(None, why_not)
