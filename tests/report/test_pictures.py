"""Forked processes draw the pictures that one process would, and hide nothing."""

import os
import re
import sys
import warnings

import pytest

from sweepfarm.report import write_report
from sweepfarm.report._page import html
from sweepfarm.report._page.pictures import Picture, being_drawn

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="others draw in one process")


def test_the_page_is_the_same_read_lazily_or_whole(noisy, tmp_path, monkeypatch):
    def page(**options):
        text = write_report(noisy, tmp_path / "page.html", **options).read_text(encoding="utf-8")
        return re.sub("Written by.*", "", text)

    whole = page(processes=2)
    monkeypatch.setattr(html, "read_if_small", lambda _: None)
    assert page() == whole


@pytest.mark.parametrize("trouble", [None, "fails", "warns", "dies"])
def test_what_a_child_cannot_draw_cleanly_is_left_to_the_parent(trouble):
    parent = os.getpid()

    def sound():
        return Picture("", 1, 1, "parent" if os.getpid() == parent else "child")

    def first():
        if trouble == "fails":
            raise ValueError("no room")
        if trouble == "warns":
            warnings.warn("crowded", stacklevel=1)
        if trouble == "dies" and os.getpid() != parent:
            os._exit(1)
        return sound()

    with (
        warnings.catch_warnings(record=True, action="always") as said,
        being_drawn([first, sound, sound, sound], 2) as finish,
    ):
        found = [getattr(each, "words", str(each)) for each in finish()]
    expected = {None: "child", "fails": "no room"}.get(trouble, "parent")
    assert found == [expected, "parent", "parent" if trouble == "dies" else "child", "parent"]
    assert [str(each.message) for each in said] == ["crowded"] * (trouble == "warns")
