"""How large a run may be. Both limits are checked before anything of that size is allocated."""

from sweepfarm._core import InputError, show_count

MAX_CELLS = 500_000_000
MAX_BYTES = 10 * 10**12


def check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{show_count(cells)} cells is more than the limit of {MAX_CELLS:,} a stage. Use fewer "
            "values, or let each cell do several replicates and return their summary."
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"the results would take {show_bytes(size)}, more than the limit of "
            f"{show_bytes(MAX_BYTES)} a stage. Return smaller arrays, or use fewer cells."
        )


def show_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
