"""Turns plain functions into native code on first use. The only module that imports numba."""

import functools
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger(__name__)

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_SHORTHAND = {
    "RNG": "u8[::1]",
    "INTS": "i8[::1]",
    "V": "f8[::1]",
    "M": "f8[:, ::1]",
    "A3": "f8[:, :, ::1]",
    "A4": "f8[:, :, :, ::1]",
}
_unregistered: list[tuple[Callable[..., Any], bool]] = []


class Kernel(Generic[P, R]):
    """An entry point with one signature."""

    def __init__(self, function: Callable[P, R], signature: str) -> None:
        self.function = function
        self.signature = signature
        self._native: Callable[P, R] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return (self._native or self.load())(*args, **kwargs)

    def load(self) -> Callable[P, R]:
        if self._native is None:
            self._native = _compile(self.function, self.signature)
        return self._native


def kernel(signature: str) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """`signature` is numba's, with the arrays of _SHORTHAND."""
    for short, full in _SHORTHAND.items():
        signature = signature.replace(short, full)
    return lambda function: Kernel(function, signature)


def helper(function: F) -> F:
    """A function that kernels may call."""
    _unregistered.append((function, False))
    return function


def inlined(function: F) -> F:
    """A helper for the body of a hot loop, which can only vectorise with no call left in it."""
    _unregistered.append((function, True))
    return function


def _compile(function: Callable[P, R], signature: str) -> Callable[P, R]:
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        callee, inline = _unregistered.pop()
        register_jitable(forceinline=inline, **_OPTIONS)(callee)

    def build(cache: bool) -> Callable[P, R]:
        native: Callable[P, R] = numba.njit(signature, cache=cache, nogil=True, **_OPTIONS)(function)
        return native

    folder = _cache_folder()
    if folder is not None:
        own = folder / f"{function.__module__}.{function.__name__}"
        users_setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(own)
        try:
            for _ in range(2):
                try:
                    return build(cache=True)
                except Exception as error:  # noqa: BLE001 - a damaged cache raises whatever its bytes lead to
                    log.warning("discarding the compiled %s: %r", function.__name__, error)
                    shutil.rmtree(own, ignore_errors=True)
        finally:
            numba.config.CACHE_DIR = users_setting
    return build(cache=False)


@functools.cache
def _cache_folder() -> Path | None:
    """Named after every kernel's source, since numba alone misses a change to a callee in another file."""
    import numba
    from llvmlite import binding

    digest = hashlib.sha256(f"{numba.__version__} {sys.version} {binding.get_host_cpu_name()}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("CACHE_DIRECTORY") or f"{user_cache}/edge", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        log.warning("cannot keep compiled code in %s (%s): every start compiles", folder, error.strerror)
        return None
    return folder
