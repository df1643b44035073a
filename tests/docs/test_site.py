"""What gathers the site's pages. `make docs` checks the site itself."""

import json
import tomllib

import pytest

from docs._site import notebooks, pages
from tests.docs.blocks import PAGES, ROOT


def test_every_page_is_in_the_navigation():
    navigation = tomllib.loads((ROOT / "zensical.toml").read_text("utf-8"))["project"]["nav"]
    written = [page for page in pages.listed(navigation) if not page.startswith("reference/")]
    found = [*PAGES, *(each.with_suffix(".md") for each in ROOT.glob("notebooks/*.ipynb"))]
    assert not pages.navigation_problems(written, [p.relative_to(ROOT).as_posix() for p in found])


def test_a_page_that_is_unlisted_or_missing_is_named():
    navigation = [{"Part": ["a.md", {"Title": "gone.md"}]}]
    unlisted, missing = pages.navigation_problems(navigation, ["a.md", "new.md"])
    assert "new.md" in unlisted
    assert "gone.md" in missing


def test_links_into_the_repository_lead_to_pages():
    text = (
        "[a](../notebooks/tour.ipynb) [b](../jobs/demo.toml) ![c](images/demo.png) "
        "`[e](../jobs/demo.toml)`"
    )
    files = pages.with_linked_files("docs/page.md", text, ROOT)
    assert files.pop("docs/page.md").decode() == (
        "[a](../notebooks/tour.md) [b](../files/jobs/demo.toml.md) ![c](images/demo.png) "
        "`[e](../jobs/demo.toml)`"
    )
    assert files.keys() == {"docs/images/demo.png", "files/jobs/demo.toml.md"}
    assert (ROOT / "jobs/demo.toml").read_bytes() in files["files/jobs/demo.toml.md"]


def test_a_link_to_no_file_stops_the_build():
    with pytest.raises(SystemExit, match=r"gone\.toml"):
        pages.with_linked_files("docs/page.md", "[a](../jobs/gone.toml)", ROOT)


def test_a_notebook_keeps_its_pictures_and_what_it_printed(tmp_path):
    outputs = [{"text": ["\x1b[1mdone\x1b[0m\n"]}, {"data": {"image/png": "UE5H"}}]
    outputs.insert(1, {"text": ["/tmp/ipykernel_1/2.py:3: SweepfarmWarning: a cell failed\n"]})
    cells = [{"cell_type": "code", "source": ["draw()"], "outputs": outputs}]
    (tmp_path / "n.ipynb").write_text(json.dumps({"cells": cells}))
    text, pictures = notebooks.page(tmp_path / "n.ipynb")
    assert pictures == {"n-1.png": b"PNG"}
    assert "\ndone\nSweepfarmWarning: a cell failed\n" in text
    assert all(each in text for each in ("```python\ndraw()\n```", "\ndone\n", "](n-1.png)"))
