"""Compiles every kernel into one native module. This is the only use of numba.pycc, which may be withdrawn."""

import contextlib
import importlib
import inspect
import io
import pkgutil
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

from edge import kernels
from edge.errors import EdgeError
from edge.kernels import native
from edge.kernels.jit import Kernel, helper, register_helpers

_KEPT_FOLDERS = 4  # of the cache, for other versions and environments


def all_kernels() -> list[Kernel[..., Any]]:
    modules = [
        importlib.import_module(f"{kernels.__name__}.{m.name}")
        for m in pkgutil.iter_modules(kernels.__path__)
    ]
    return list(
        {k.name: k for module in modules for k in vars(module).values() if isinstance(k, Kernel)}.values()
    )


def build() -> Path:
    """Returns the module's file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            from numba.pycc import CC

            compiler = CC(native.MODULE)
        except (ImportError, RuntimeError) as error:
            raise EdgeError(
                f"cannot compile ahead of time; on Debian, install gcc and python3-dev: {error}"
            ) from None
        compiler.target_cpu = "host"
        for kernel in all_kernels():
            compiler.export(kernel.name, kernel.signature)(_wrapper(kernel))
        register_helpers()
        folder = native.cache_folder()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with (
                tempfile.TemporaryDirectory(dir=folder) as scratch,
                contextlib.redirect_stdout(io.StringIO()),
            ):
                compiler.output_dir = scratch
                compiler.compile()
                made = Path(scratch, compiler.output_file)
                path = made.replace(native.file_for(made.read_bytes()))
        except Exception as error:  # noqa: BLE001 - setuptools has moved its error types more than once
            raise EdgeError(
                f"cannot compile into {folder}; are gcc and python3-dev installed? {error}"
            ) from None
    for older in set(folder.glob(f"{native.MODULE}-*.so")) - {path}:
        older.unlink()
    others = [other for other in folder.parent.glob("[0-9a-f]" * 16) if other != folder]
    for other in sorted(others, key=lambda other: other.stat().st_mtime)[: -_KEPT_FOLDERS + 1]:
        shutil.rmtree(other, ignore_errors=True)
    return path


def _wrapper(kernel: Kernel[..., Any]) -> Any:
    """pycc takes no compiler options, so it gets a function that calls the kernel as a helper, which does."""
    arguments = ", ".join(inspect.signature(kernel.function).parameters)
    namespace = {"__name__": __name__, "_kernel": helper(kernel.function)}
    exec(f"def {kernel.name}({arguments}): return _kernel({arguments})", namespace)
    return namespace[kernel.name]
