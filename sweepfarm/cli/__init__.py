"""The command line: arguments and terminal output, and no logic."""

import atexit
import gc
import importlib
import os
import pkgutil
import signal
import sys
import warnings

from sweepfarm._core import InputError, RunStoppedError, SweepfarmWarning

__all__ = ["main"]


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


def _plain_warning(message: object, category: type[Warning], *_: object, **__: object) -> str:
    label = "Warning" if issubclass(category, SweepfarmWarning) else category.__name__
    return f"{label}: {message}\n"


def main() -> None:
    """Exit with 0 if every cell is done, 1 if some failed or the run stopped, 2 for bad input."""
    from sweepfarm.cli._app import app

    for module in pkgutil.iter_modules(__path__, f"{__name__}."):
        importlib.import_module(module.name)  # Each adds its commands.
    signal.signal(signal.SIGTERM, _interrupt)  # What batch systems send at the wall time.
    warnings.formatwarning = _plain_warning
    atexit.register(gc.freeze)  # Spares the exit a slow search of every library for garbage.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Windows would write to a file or pipe in its code page, and no job file may be in one.
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="replace")
    try:
        # The readers expand globs. On Windows Typer would turn `run[2].zarr` into `run2.zarr`.
        app(prog_name="sweepfarm", windows_expand_args=False)
    except (InputError, RunStoppedError, OSError) as error:
        print(f"sweepfarm: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
