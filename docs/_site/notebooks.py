"""A page from a notebook, as the tests ran it."""

import base64
import json
import re

_TERMINAL_CODES = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_PLACE_OF_WARNING = re.compile(r"^.+\.py:\d+: (?=\w*Warning: )", re.M)  # A path on this machine.
_OUTPUT = "```{.text .output}\n"
_DATA_FRAME = re.compile(r'<table[^>]* class="dataframe">(.*)</table>', re.S)


def _add_printed(parts, lines):
    """What a cell printed in several pieces makes one block."""
    text = _PLACE_OF_WARNING.sub("", _TERMINAL_CODES.sub("", "".join(lines))).strip("\n")
    if text.strip():
        start = parts.pop().removesuffix("```") if parts[-1].startswith(_OUTPUT) else _OUTPUT
        parts.append(f"{start}{text}\n```")


def page(path):
    """The Markdown of an executed notebook, and its pictures by file name."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The plot that this cell draws]({name})")
            elif frame := _DATA_FRAME.search("".join(data.get("text/html", ""))):
                parts.append(f'<div class="frame"><table>{frame[1]}</table></div>')
            elif "display.HTML object" not in "".join(data.get("text/plain", "")):  # Progress.
                _add_printed(parts, output.get("text") or data.get("text/plain", ""))
    parts.append(f"To run this page, open `notebooks/{path.name}` in Jupyter.")
    return "\n\n".join(filter(None, parts)) + "\n", pictures
