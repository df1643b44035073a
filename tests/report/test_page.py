import json
import os
import shutil
import subprocess
import tomllib
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError
from sweepfarm.report import write_report

MARKUP = '"><script>alert(1)</script><img src=x onerror=alert(1)>{{7*7}}$\\nonsense{$'
OUR_TAGS = """html head meta link title style body h1 h2 h3 p strong code div span table thead tbody
    tr th td a img ul li pre details summary"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.path, self.tags, self.rows, self.text, self.job = path, [], [], "", ""
        self._inside = None, {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self._inside = tag, dict(attrs)
        self.tags.append(self._inside)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._inside = None, {}

    def handle_data(self, data):
        self.text += data
        if self._inside[0] in ("td", "th"):
            self.rows[-1][-1] += data
        elif self._inside[1].get("id") == "job":
            self.job += data

    @property
    def pictures(self):
        return [attrs["alt"] for tag, attrs in self.tags if tag == "img"]

    def assert_inert(self):
        assert {tag for tag, _ in self.tags} <= set(OUR_TAGS.split())
        for _, attrs in self.tags:
            assert not any(name.startswith("on") for name in attrs)
            assert attrs.get("src", attrs.get("href", "#")).startswith(("data:", "#"))


def page_of(store):
    return Page(write_report(store, store.with_suffix(".html")))


@pytest.fixture(scope="module")
def demo_page(demo):
    return page_of(demo)


@pytest.fixture(scope="module")
def hostile_page(tmp_path_factory, run):
    folder = tmp_path_factory.mktemp("hostile")
    file = folder / "&lt;b&gt; $x^$ '.csv"
    rows = [f"2020-01-{day:02},{100 + day % 3}" for day in range(1, 29)]
    file.write_text("\n".join(["date,<i>$\\bad{$ price</i>", *rows]))

    @sweepfarm.study(outputs={"y": sweepfarm.Output(MARKUP, "$\\nonsense{$")})
    def study(rng, prices, label, replicate):
        if replicate == 1:
            raise ValueError(MARKUP)
        return {"y": rng.normal(), "said": MARKUP}

    stage = {"study": study, "inputs": {"prices": "history"}, "replicates": 12}
    job = {
        "name": MARKUP,
        "description": MARKUP,
        "data": {"history": {"prices": str(file), "columns": {"price": "<i>$\\bad{$ price</i>"}}},
        "stages": {
            "s": {
                **stage,
                "description": MARKUP,
                "over": {"label": [MARKUP, "$\\bad{$", "_under", "\\$a$", "日本\x1b"]},
            }
        },
    }
    run(job, folder / "store.zarr")
    return page_of(folder / "store.zarr")


def test_the_demo_page_has_each_kind_of_work(demo_page):
    demo_page.assert_inert()
    assert [each.split(".")[0] for each in demo_page.pictures] == [
        "Parameters through time",
        "Smiles",
        "At the money",
        "Forwards and rates",
        "Residuals",
        "Parameters through time",
        "Bootstrap distribution",
        "implied_vol over the design",
        "Sobol indices",
    ]
    assert ["in the money", "360", "50.0%"] in demo_page.rows
    assert "The data market is simulated" in demo_page.text
    assert f"numpy {np.__version__}" in demo_page.text


def test_the_printed_job_reproduces_the_store(demo, demo_page):
    again = sweepfarm.run(tomllib.loads(demo_page.job), workers=0, progress=False)
    xr.testing.assert_equal(again, sweepfarm.open_results(demo).compute())


def test_hostile_text_stays_text(hostile_page):
    hostile_page.assert_inert()
    assert len(hostile_page.pictures) == 2
    assert f"5 cells failed: ValueError: {MARKUP}" in hostile_page.text
    assert "price: <i>$\\bad{$ price</i>" in hostile_page.text
    assert "&lt;b&gt; $x^$ '.csv" in hostile_page.text
    assert f"{MARKUP}: sweepfarm report" in hostile_page.text
    assert "\x1b" not in hostile_page.text
    assert "run it from the script or notebook" in hostile_page.text


def test_a_users_study_gets_plots_and_its_failures_are_counted(noisy):
    page = page_of(noisy)
    assert "20 cells failed: ValueError: replicate 9 is unlucky" in page.text
    assert [row[-2:] for row in page.rows if row[:2] == ["2", "0.5"]][:2] == [
        ["90", "10"],
        ["85", "15"],
    ]
    assert len(page.pictures) == 3
    assert all("20 failed" in each for each in page.pictures)


def test_an_unfinished_run_says_so(unfinished):
    page = page_of(unfinished)
    assert "Stopped before the end" in page.text
    assert "120 cells pending" in page.text
    assert "No cell of this stage is done" in page.text
    assert all("40 not computed" in each for each in page.pictures)


def test_ours_stands_beside_the_papers(tmp_path):
    sweepfarm.run("fouque-skew", store=tmp_path / "s.zarr", workers=0, progress=False)
    rows = page_of(tmp_path / "s.zarr").rows
    assert ["quantity", "ours", "paper", "remark"] in rows
    assert ["segment 1 rho", "−0.5128", "−0.11"] in [row[:3] for row in rows]


def test_odd_outputs_do_not_break_the_page(tmp_path, run):
    def odd(k):
        return {
            "nothing": np.nan,
            "huge": np.inf if k % 2 else 1e150,
            "same": 7,
            "z": 1j * k,
            "when": np.datetime64("2020-01-01") + k,
            "text": f"cell {k}",
            "ragged": np.arange(k),
            "square": np.eye(8) * k,
        }

    stages = {
        "many": {"study": odd, "over": {"k": list(range(60))}},
        "one": {"study": odd, "fixed": {"k": 3}},
        "repeated": {"study": odd, "fixed": {"k": 0}, "replicates": 10},
        "broken": {"study": lambda: 1 / 0},
    }
    run({"stages": stages}, tmp_path / "s.zarr")
    page = page_of(tmp_path / "s.zarr")
    assert ["same", "7", "0", "7", "7", "7", "60", "0", "0"] in page.rows
    assert ["text", "(55 others)", "55"] in page.rows
    assert "ZeroDivisionError" in page.text


def test_a_password_in_an_address_is_left_out(tmp_path, run):
    stage = {"study": lambda source: 1, "fixed": {"source": "s3://me:hunter2@bucket/key"}}
    run({"stages": {"s": stage}}, tmp_path / "s.zarr")
    assert "s3://bucket/key" in page_of(tmp_path / "s.zarr").job


def test_the_command_names_the_page_after_the_store(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweepfarm.sweep(lambda: 1, store="one.zarr", workers=0, progress=False)
    assert cli("report", "one.zarr")[:2] == (0, "Wrote one.html\n")
    assert (tmp_path / "one.html").is_file()
    for arguments, message in [
        (["none.zarr"], "there is no store"),
        (["one.zarr", "-o", "quotes.csv"], "does not end in .html"),
        (["one.zarr", "-o", "missing/page.html"], "there is no folder"),
    ]:
        ended = cli("report", *arguments)
        assert (ended.status, message in ended.err) == (2, True)
    with pytest.raises(InputError, match="store=PATH"):
        write_report(sweepfarm.open_results("one.zarr"))


def in_browser(path, folder):
    """The page as the browser built it, its console's lines, and the requests that it made."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("needs chromium on the PATH")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update --enable-logging=stderr"""
    command = [browser, *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += [f"--user-data-dir={folder / 'profile'}", f"--log-net-log={folder / 'net.json'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    ended = subprocess.run([*command, path.as_uri()], capture_output=True, text=True, timeout=180)
    lines = (folder / "net.json").read_text().splitlines()
    events = [json.loads(line.rstrip(",]")) for line in lines if '"initiator"' in line[:2000]]
    requests = [each for each in events if each["params"]["initiator"] != "not an origin"]
    return ended.stdout, [line for line in ended.stderr.splitlines() if "CONSOLE" in line], requests


def test_a_browser_finds_nothing_to_run_or_fetch(hostile_page, tmp_path):
    built, console, requests = in_browser(hostile_page.path, tmp_path)
    assert "How to reproduce this" in built
    assert (console, requests) == ([], [])


def test_the_page_would_refuse_a_script_even_if_one_got_in(hostile_page, tmp_path):
    script = "<script>document.body.textContent = 'taken'</script></body>"
    spoilt = tmp_path / "spoilt.html"
    spoilt.write_bytes(hostile_page.path.read_bytes().replace(b"</body>", script.encode()))
    built, console, _ = in_browser(spoilt, tmp_path)
    assert "How to reproduce this" in built
    assert "Content Security Policy" in console[0]


def test_names_in_a_meaning_are_set_as_code(tmp_path):
    @sweepfarm.study(outputs={"double": "Twice `a<b`"})
    def twice(a):
        return {"double": 2 * a}

    sweepfarm.sweep(twice, over={"a": [1, 2]}, store=tmp_path / "store", workers=0)
    write_report(tmp_path / "store", tmp_path / "page.html")
    assert "Twice <code>a&lt;b</code>" in (tmp_path / "page.html").read_text(encoding="utf-8")
