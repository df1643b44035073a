"""Every example on every page runs, in order, in one folder for the page.

The files that it names are simulated. One that names a cluster or a URL is parsed, and what it
names is checked, but it is never run.
"""

import ast
import contextlib
import importlib
import json
import pkgutil
import re
import shutil
import sys
import tomllib
import types
from pathlib import Path

import pytest
import tomli_w
import typer.main

import sweepfarm.cli
from sweepfarm.cli._app import app
from sweepfarm.farm._clusters.spec import load_cluster
from sweepfarm.studies._internal import shipped_jobs
from tests.docs import stand_ins
from tests.docs.blocks import PAGES, ROOT, Block, blocks, commands
from tests.docs.programs import check_other_program

ELSEWHERE = re.compile(r"--cluster|--scheduler|://|^[/~]")
READ_IN_PYTHON = re.compile(r"""(?:open_results|open_zarr)\(\s*["']([\w-]+\.zarr)""")


def parsed(words):
    """A command's arguments by name, as the command line reads them."""
    for module in pkgutil.iter_modules(sweepfarm.cli.__path__, "sweepfarm.cli."):
        importlib.import_module(module.name)
    command = typer.main.get_command(app).commands[words[0]]
    return command.make_context(words[0], words[1:]).params


class Reader:
    """Somebody who works through a page."""

    def __init__(self, page, cli, session):
        self.page, self.cli, self.session = page, cli, session
        self.modules, self.definitions = set(), []

    def follow(self, block):
        if block.language not in ("text", "math", "mermaid"):
            getattr(self, block.language)(block)

    def python(self, block):
        for store in READ_IN_PYTHON.findall(block.text):
            if f'store="{store}"' not in block.text:
                self.have_store(store)
        tree = ast.parse("\n" * (block.line - 1) + block.text)
        for call in (each for each in ast.walk(tree) if isinstance(each, ast.Call)):
            self.have_file_for(call)
        exec(compile(tree, str(self.page), "exec"), vars(self.session))
        kept = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef
        self.definitions += [ast.unparse(each) for each in tree.body if isinstance(each, kept)]

    def have_file_for(self, call):
        reads = re.search(r"(?:read|prepare)_(quotes|prices)$", ast.unparse(call.func))
        if reads and call.args and isinstance(call.args[0], ast.Constant):
            options = {}
            for each in call.keywords:
                with contextlib.suppress(ValueError):
                    options[each.arg] = ast.literal_eval(each.value)
            self.have_data(reads[1], call.args[0].value, stand_ins.as_flags(options))

    def have_data(self, kind, name, words):
        assert not ELSEWHERE.search(name)
        stand_ins.write(name, getattr(stand_ins, kind)([name, *words]))

    def have_store(self, store):
        if not Path(store).exists():
            self.have_data("quotes", "for-a-store.csv", [])
            self.succeed("calibrate", "for-a-store.csv", "--store", store, "--workers", 0)

    def have_modules(self, text):
        """`module:name` is what the page has defined, or else a study that stands in for one."""
        for module, name in re.findall(r"\b(m[iy]\w+):(\w+)", text):
            source = "\n".join(self.definitions)
            if not re.search(rf"(def|class) {name}\b", source):
                source = stand_ins.OWN_STUDY.format(name)
            Path(f"{module}.py").write_text(source, encoding="utf-8")
            sys.modules.pop(module, None)
            self.modules.add(module)

    def succeed(self, *words):
        ended = self.cli(*words)
        assert ended.status == 0, f"{words}\n{ended.out}\n{ended.err}"

    def sh(self, block):
        for words in commands(block.text):
            if Path(words[0]).name != "sweepfarm":
                check_other_program(words)
            if "sweepfarm" in (names := [Path(each).name for each in words[:-1]]):
                rest = words[names.index("sweepfarm") + 1 :]
                if words[0] == "docker" or any(map(ELSEWHERE.search, rest)):
                    self.check_only(rest)
                elif names[0] == "sweepfarm":
                    self.sweepfarm(rest)

    def check_only(self, words):
        given = parsed(words)
        assert (job := given.get("job", "job.toml")).endswith(".toml") or job in shipped_jobs()
        if "/" in (given.get("cluster") or ""):
            load_cluster(ROOT / given["cluster"])

    def sweepfarm(self, words):
        given, more = parsed(words), []
        self.have_modules(" ".join(words))
        for kind, key in (("quotes", "quotes"), ("quotes", "files"), ("prices", "prices")):
            for name in () if isinstance(given.get(key), str) else given.get(key) or ():
                self.have_data(kind, name, words)
        if isinstance(given.get("prices"), str):  # The history beside quotes.
            self.have_data("prices", given["prices"], [])
        for name in {given.get("dividends"), given.get("rate")} - {None}:
            if name.endswith(".csv"):  # The page shows such a table.
                shown = next(each for each in blocks(self.page) if each.language == "csv")
                Path(name).write_text(shown.text, encoding="utf-8")
        if given.get("job") in shipped_jobs():
            small = stand_ins.small_settings(given["job"])
            stand_ins.for_shipped_job([*(given["settings"] or ()), *small])
            more += [f"--set={each}" for each in small]
        if "job" in given and given["job"].endswith(".toml") and not Path(given["job"]).exists():
            self.save_job({"data": {"spx": {"quotes": "spx.csv"}}}, given["job"])
        if given.get("bootstrap"):
            more += ["--bootstrap", min(int(given["bootstrap"]), stand_ins.MOST["--bootstrap"])]
        if "workers" in given:
            more += ["--workers", 0]
        if "dry_run" in given:  # A page's commands are alternatives, with one default store.
            for name in ("calibration", "estimate", given.get("job", "results")):
                shutil.rmtree(f"{name}.zarr", ignore_errors=True)
        elif "store" in given:
            self.have_store(given["store"])
        self.succeed(*words, *more)

    def toml(self, block):
        part = tomllib.loads(block.text)
        if "kind" in part:
            load_cluster(part)
        else:
            self.have_modules(block.text)
            self.save_job(part, name := f"line-{block.line}.toml")
            self.succeed("run", name, "--workers", 0)

    def save_job(self, part, name):
        job = stand_ins.whole_job(part)
        for entry in job["data"].values():
            for kind in entry.keys() & {"quotes", "prices"}:
                self.have_data(kind, entry[kind], stand_ins.as_flags(entry))
        Path(name).write_text(tomli_w.dumps(job), encoding="utf-8")

    def csv(self, block):
        Path("shown.csv").write_text(block.text, encoding="utf-8")
        if "ex_date" not in block.text:  # Dividends are read by the command that names them.
            self.succeed("inspect", "shown.csv")

    def json(self, block):
        json.loads(block.text)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks(page))], ids=lambda page: page.stem
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setitem(sys.modules, "__main__", session := types.ModuleType("__main__"))
    reader = Reader(page, cli, session)
    try:
        for block in blocks(page):
            reader.follow(block)
    finally:
        for name in reader.modules:
            sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("language", "text", "complaint"),
    [
        ("sh", "sweepfarm run demo --clutser a.toml --store s3://bucket/a", "clutser"),
        ("sh", "sweepfarm calibrate quotes.csv --model hestn", "hestn"),
        ("sh", "make everything", "everything"),
        ("sh", "frobnicate --all", "nothing checks"),
        ("toml", 'kind = "slurm"\nwaltime = "1h"', "waltime|add the key"),
        ("toml", '[stages.a]\nstudy = "calibrat"', "calibrat"),
    ],
)
def test_a_wrong_example_is_noticed(language, text, complaint, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((Exception, pytest.fail.Exception), match=complaint):
        Reader(PAGES[0], cli, None).follow(Block(language, text, 1))
