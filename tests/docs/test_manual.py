"""The manual's lists are whole, and the output that it shows is what the commands print."""

import ast
import gzip
import inspect
import re

import pytest

from sweepfarm.cli._calibrate import calibrate
from sweepfarm.cli._estimate import estimate
from sweepfarm.market._prepare.checks import CHECKS
from sweepfarm.studies._library import built_in_studies
from tests.docs.blocks import ROOT, Block, blocks, commands
from tests.docs.test_examples import Reader

# What makes a doubt, and which of its arguments is the code.
PLACE_OF_CODE = {"Doubt": 0, "Remark": 1, "doubted": 2, "doubt": 2}


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def strings(node):
    """Those that an expression spells out: one, a tuple of them, or a choice of two."""
    match node:
        case ast.Constant(str(text)):
            return {text}
        case ast.Tuple(parts):
            return set().union(*map(strings, parts))
        case ast.IfExp(_, first, second):
            return strings(first) | strings(second)
    return set()


def codes_made(source):
    """The codes that these modules give to doubts, spelt out or through a constant or `code`."""
    nodes = [node for text in source for node in ast.walk(ast.parse(text))]
    named = {}
    for node in (each for each in nodes if isinstance(each, ast.Assign) and strings(each.value)):
        for name in re.findall(r"\b(?:[A-Z_]+|code)\b", ast.unparse(node.targets[0])):
            named.setdefault(name, set()).update(strings(node.value))
    found = set()
    for call in (each for each in nodes if isinstance(each, ast.Call)):
        if (maker := getattr(call.func, "attr", getattr(call.func, "id", ""))) not in PLACE_OF_CODE:
            continue
        if ast.unparse(call.func).endswith("cells.doubt") and len(call.args) == 4:
            found |= {f"{fact}-contradicted" for fact in strings(call.args[0])}
            continue
        given = [each.value for each in call.keywords if each.arg == "code"]
        for code in given or call.args[PLACE_OF_CODE[maker] :][:1]:
            found |= named.get(ast.unparse(code).rpartition(".")[2], strings(code))
    return {each for each in found if re.fullmatch(r"[a-z]+(-[a-z]+)*", each)}


def test_every_doubt_has_its_advice():
    texts = (path.read_text(encoding="utf-8") for path in ROOT.glob("sweepfarm/**/*.py"))
    source = [each for each in texts if re.search("[Dd]oubt|Remark", each)]
    listed = re.findall(r"^\| `([a-z-]+)` \|", text_of("doubts.md"), re.MULTILINE)
    assert set(listed) == codes_made(source) | set(CHECKS), "see docs/doubts.md"


def test_a_new_doubt_is_found_however_it_is_made():
    source = [
        'NEW = "by-name"\nDoubt("plain", "Text.")\nRemark("Text.", code="keyword")',
        'core.Doubt(core.NEW, text)\ncells.doubt("spot", compared, evidence, rows)',
    ]
    assert codes_made(source) == {"by-name", "plain", "keyword", "spot-contradicted"}


def test_the_upgrade_steps_name_every_study_whose_results_moved():
    rows = re.findall(r"^\| (`[^|]+`) \| (\d+) \|", text_of("upgrading.md"), re.MULTILINE)
    listed = {name.strip("`"): int(number) for names, number in rows for name in names.split(", ")}
    versions = {name: each.declaration.version for name, each in built_in_studies().items()}
    assert listed == {name: version for name, version in versions.items() if version > 1}


@pytest.mark.parametrize("command", [calibrate, estimate])
def test_the_examples_in_the_help_run(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = inspect.getdoc(command).split("```")[1]
    assert len(commands(examples)) == 3
    Reader(None, cli, None).follow(Block("sh", examples, 1))


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_output_shown_is_the_real_chains(page, shared, cli, tmp_path, monkeypatch):
    """A line may leave out its end, or be left out, as `…`."""
    monkeypatch.chdir(tmp_path)
    chain = (shared / "data/layouts/yfinance-chain.csv.gz").read_bytes()
    (tmp_path / "spx.csv").write_bytes(gzip.decompress(chain))
    found = list(blocks(ROOT / page))
    shown = [(found[at - 1], each) for at, each in enumerate(found) if each.language == "text"]
    assert shown
    for command, output in shown:
        _, name, *rest = commands(command.text)[0]
        ended = cli(name, *rest, *["--workers", 0] * (name == "calibrate"))
        printed = " ".join((ended.err + ended.out).split())
        for line in output.text.splitlines():
            assert " ".join(line.removesuffix("…").split()) in printed
