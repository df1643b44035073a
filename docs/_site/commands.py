"""The command line's reference, from the declarations that `--help` prints."""

import html
import importlib
import inspect
import pkgutil
import re

import typer.main

import sweepfarm.cli
from docs.generate import table
from sweepfarm.cli._app import app


def _row(parameter, context):
    name, meaning = parameter.get_help_record(context)
    meaning = re.sub(r"\s*\[((?:default|required|x[<>]).*)\]$", r" (\1)", meaning)
    # In a table, a bar within backticks ends the cell.
    return [f"`{name.replace('|', '/')}`", html.escape(" ".join(meaning.split()), quote=False)]


def _section(name, command):
    context = command.make_context(name, [], resilient_parsing=True)
    usage = " ".join(["sweepfarm", name, *command.collect_usage_pieces(context)])
    panels = {}
    for each in (each for each in command.params if not each.hidden):
        title = each.rich_help_panel or each.param_type_name.capitalize()
        panels.setdefault(title, []).append(_row(each, context))
    tables = [table([title, "Meaning"], rows) for title, rows in panels.items()]
    about, epilog = (inspect.cleandoc(text or "") for text in (command.help, command.epilog))
    return [f"## {name}", f"```text\n{usage}\n```", about, *tables, epilog]


def page():
    for module in pkgutil.iter_modules(sweepfarm.cli.__path__, "sweepfarm.cli."):
        importlib.import_module(module.name)
    commands = typer.main.get_command(app).commands
    parts = [
        "# Commands",
        f"`sweepfarm COMMAND --help` prints the same. {sweepfarm.cli.main.__doc__}",
    ]
    for name in sorted(name for name, each in commands.items() if not each.hidden):
        parts += _section(name, commands[name])
    return "\n\n".join(filter(None, parts)) + "\n"
