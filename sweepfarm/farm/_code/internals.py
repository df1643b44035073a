"""Parts of other libraries that they do not promise to keep."""

import functools
import logging
import operator
from typing import Any


@functools.cache
def _say_missing(name: str, consequence: str) -> None:
    logging.getLogger("sweepfarm").warning("This installation lacks %s, so %s.", name, consequence)


def internal(owner: object, name: str, consequence: str) -> Any:
    """The attribute with this dotted name. Without it: None, and one note of the `consequence`."""
    try:
        return operator.attrgetter(name)(owner)
    except AttributeError:
        _say_missing(f"{getattr(owner, '__name__', type(owner).__name__)}.{name}", consequence)
        return None
