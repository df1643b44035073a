"""Commands that a message offers for the user to paste."""

import re
import shlex
import sys


def shell_word(text: str) -> str:
    """Quote one argument for this system's shell. Windows' cmd knows only double quotes."""
    if sys.platform == "win32":
        return text if re.fullmatch(r"[\w+=:./\\-]+", text) else '"' + text.replace('"', '""') + '"'
    return shlex.quote(text)
