"""How every compiled function of the package is compiled and cached."""

import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event


class _CompilationNotice(event.Listener):
    """Says once why training pauses. Loading from the cache is no such event."""

    def __init__(self) -> None:
        self.given = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("icefall_ts.") and not self.given:
            self.given = True
            logging.getLogger("icefall_ts").info(
                "Compiling icefall_ts's kernels, for about a minute; later runs reuse them"
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk.

    Numba writes its cache atomically, so ranks may start together. It tries NUMBA_CACHE_DIR,
    the package's folder and the user's cache folder. Where none can be written, as in a
    read-only container, a private folder among the temporary files serves.
    """
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        folder = _private_folder()
        if folder is None:
            return numba.njit(function, **options)
        config: Any = numba.config
        config.CACHE_DIR = str(folder)
        return numba.njit(function, cache=True, **options)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, and so need not count references to its arrays.

    Each count is an atomic operation, which in a short loop costs more than the arithmetic.
    """
    return kernel(function, _nrt=False)


def _private_folder() -> Path | None:
    """A temporary folder that only this user can write: what it holds will be run."""
    try:
        folder = Path(tempfile.gettempdir(), f"icefall_ts-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (AttributeError, OSError):
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None
