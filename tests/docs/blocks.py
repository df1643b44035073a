"""The examples on the documentation's pages, wherever a page is added."""

import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("cluster/**/*.md")])

_BLOCK = re.compile(r"^( *)```(\w*)\n([\s\S]*?)^\1```|(?<=\n\n)((?:    .*\n)+)", re.MULTILINE)
_LANGUAGES = {"py": "python", "bash": "sh", "shell": "sh", "": "sh"}


class Block(NamedTuple):
    language: str
    text: str
    line: int


def blocks(page):
    """Fenced and indented blocks. One with no language is a shell's."""
    text = page.read_text(encoding="utf-8")
    for found in _BLOCK.finditer(text):
        language, body = found[2] or "", textwrap.dedent(found[3] or found[4] or "")
        line = text.count("\n", 0, found.start()) + 1 + (found[4] is None)
        yield Block(_LANGUAGES.get(language, language), body, line)


def commands(text):
    """Each command's words. Options in [brackets] are a synopsis, and are left out."""
    text = re.sub(r" \[--[^]]*\]", "", text.replace("\\\n", " "))
    parts = (shlex.split(each, comments=True) for each in re.split(r"\n|&&", text))
    return [words for words in parts if words]
