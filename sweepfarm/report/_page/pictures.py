"""The report's plots as bitmaps. Drawing is most of its time, so processes may share that."""

from __future__ import annotations

import base64
import contextlib
import io
import multiprocessing
import pickle
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sweepfarm.report._plots.declared import Plot

_DPI, _SHOWN_DPI = 150, 100


@dataclass(frozen=True)
class Picture:
    base64: str
    width: int
    height: int
    words: str


Drawing = Callable[[], Picture]


def picture(draw: Plot, tree: xr.DataTree, stage: str) -> Picture:
    """A palette halves a plot's size, and a bitmap's size does not grow with its data."""
    figure, packed = Figure(dpi=_DPI, facecolor="white"), io.BytesIO()
    with warnings.catch_warnings():
        # The text is in the page too, where the browser has more fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        draw(tree, stage=stage, ax=figure)
        canvas: Any = FigureCanvasAgg(figure)
        pixels, size = canvas.print_to_buffer()  # savefig would draw it twice.
    image = Image.frombuffer("RGBA", size, pixels).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, format="png")
    words = ". ".join(each.get_text() for each in figure.texts).replace(r"\$", "$")
    width, height = (each * _SHOWN_DPI // _DPI for each in size)
    return Picture(base64.b64encode(packed.getvalue()).decode(), width, height, words)


def _attempt(drawing: Drawing) -> Picture | Exception:
    try:
        return drawing()
    except Exception as error:
        return error


def _draw_into(file: IO[bytes], share: Mapping[int, Drawing]) -> None:
    """A plot that fails or warns is left to the parent, which can tell the user."""
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_DFL)
    drawn = {}
    for at, drawing in share.items():
        with warnings.catch_warnings(record=True) as said:
            if isinstance(outcome := _attempt(drawing), Picture) and not said:
                drawn[at] = outcome
    with contextlib.suppress(OSError), file:
        pickle.dump(drawn, file)


@contextlib.contextmanager
def being_drawn(
    drawings: Sequence[Drawing], processes: int
) -> Iterator[Callable[[], list[Picture | Exception]]]:
    """Fork processes to begin. The function draws this one's share, and whatever they did not.

    Only Linux forks safely, and a process that starts afresh would spend its gain on imports.
    """
    numbered = list(enumerate(drawings))
    count = max(min(processes, len(numbered) // 2), 1) if sys.platform == "linux" else 1
    children: list[tuple[multiprocessing.process.BaseProcess, IO[bytes]]] = []

    def finish() -> list[Picture | Exception]:
        drawn = {at: _attempt(each) for at, each in numbered[count - 1 :: count]}
        for child, file in children:
            child.join()
            file.seek(0)
            with contextlib.suppress(EOFError, pickle.UnpicklingError):
                drawn |= pickle.load(file)
        return [drawn[at] if at in drawn else _attempt(each) for at, each in numbered]

    with contextlib.ExitStack() as stack:
        # Python warns of any other thread. zarr's are idle, and a child has no use for them.
        quietly = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
        with quietly, contextlib.suppress(OSError):
            for first in range(count - 1):
                file = stack.enter_context(tempfile.TemporaryFile())
                share = dict(numbered[first::count])
                process = multiprocessing.get_context("fork").Process
                (child := process(target=_draw_into, args=(file, share))).start()
                stack.callback(child.join)
                stack.callback(child.kill)
                children.append((child, file))
        yield finish
