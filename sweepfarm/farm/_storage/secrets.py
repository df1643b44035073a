"""Keeping credentials out of text that is stored or shown."""

import os
import re

_SHORTEST = 8  # Shorter values are flags, and would match ordinary words.


def is_secret(variable: str) -> bool:
    pattern = r"SECRET|TOKEN|PASSWORD|CREDENTIAL|CONNECTION_STRING|_KEY(_ID)?$"
    is_a_place = variable.upper().endswith(("_FILE", "_PATH", "_URI", "_URL"))
    return re.search(pattern, variable.upper()) is not None and not is_a_place


def redacted(text: str) -> str:
    """Without the values of this process's secret variables, or passwords in URLs."""
    for name, value in list(os.environ.items()):
        if len(value) >= _SHORTEST and is_secret(name) and not os.path.isfile(value):
            text = text.replace(value, f"<{name}>")
    return re.sub(r"(?<=://)[^/\s:@]+:[^/\s@]+@", "<credentials>@", text)
