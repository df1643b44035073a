"""The public surface as plain data. At a release: python -m tests.release.surface NAME"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import math
import sys
from pathlib import Path

import typer

PACKAGES = ("calibration", "cli", "estimators", "farm", "inference", "market", "models", "report")
KINDS = ("position", "either", "*", "keyword", "**")  # in the order of inspect's kinds


def find(name, *modules):
    """Private names are not promised, so look in each place where a release has kept one."""
    for module in modules:
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(f"sweepfarm.{module}"), name)
    raise LookupError(f"{name} is in none of {modules}")


def plain(value):
    if isinstance(value, float) and math.isnan(value):
        return "nan"
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value if isinstance(value, bool | int | float | str | None) else "<object>"


def arguments(function):
    return {
        name: {"by": KINDS[each.kind]}
        | ({} if each.default is each.empty else {"default": plain(each.default)})
        for name, each in inspect.signature(function).parameters.items()
        if not name.startswith("_") and name not in ("self", "cls")
    }


def of_class(cls):
    ours = [each for each in cls.__mro__ if each.__module__.startswith("sweepfarm")]
    names = {name for each in ours for name in [*vars(each), *inspect.get_annotations(each)]}
    members = {
        name: {"arguments": arguments(member)} if callable(member) else {}
        for name, member in ((name, getattr(cls, name, None)) for name in sorted(names))
        if not name.startswith("_") or name in ("__len__", "__iter__", "__getitem__")
    }
    described = {"members": members}
    if dataclasses.is_dataclass(cls):
        described["fields"] = {f.name: {} for f in dataclasses.fields(cls) if f.name[0] != "_"}
    if not issubclass(cls, BaseException):
        described["arguments"] = arguments(cls)
    return described


def names():
    found = {}
    for package in ("sweepfarm", *(f"sweepfarm.{each}" for each in PACKAGES)):
        module = importlib.import_module(package)
        for name in module.__all__:
            member = getattr(module, name)
            described = {"arguments": arguments(member)} if inspect.isfunction(member) else {}
            found[f"{package}.{name}"] = of_class(member) if inspect.isclass(member) else described
    return found


def returned():
    """Results whose classes have no public name. Programs read their attributes all the same."""
    import numpy as np

    import sweepfarm
    from sweepfarm import estimators

    returns = estimators.prepare_returns(estimators.simulate_history(bars=600))
    exp_ou = estimators.fit_exp_ou(returns, method="variogram")
    results = {
        "fit_arch": estimators.fit_arch(returns),
        "fit_two_scale_exp_ou": estimators.fit_two_scale_exp_ou(returns),
        "fit_exp_ou.variogram": exp_ou.variogram,
        "bootstrap_estimate": estimators.bootstrap_estimate(
            returns, seed=np.random.default_rng(1), replicates=2, model="garch"
        ),
    }
    classes = {name: type(each) for name, each in results.items()}
    for name in ("Status", "StageStatus", "FailureGroup", "Rerun", "StageRerun"):
        classes[name] = find(name, "farm._status", "farm._rerun")
    classes["declared_parameters"] = type(sweepfarm.models.Heston.declared_parameters()["v0"])
    return {name: {"members": of_class(each)["members"]} for name, each in classes.items()}


def commands():
    import sweepfarm.cli

    for file in Path(sweepfarm.cli.__file__).parent.glob("_*.py"):
        importlib.import_module(f"sweepfarm.cli.{file.stem}".removesuffix(".__init__"))
    group = typer.main.get_command(find("app", "cli._app"))
    return {
        name: {
            flag if each.param_type_name == "option" else f"argument {position}": {
                "default": plain(each.default),
                "required": each.required,
                "takes_value": not getattr(each, "is_flag", False),
            }
            for position, each in enumerate(command.params)
            for flag in (*each.opts, *each.secondary_opts)
        }
        for name, command in {"": group, **group.commands}.items()
        if not command.hidden
    }


def studies():
    return {
        name: {
            "arguments": arguments(each.function),
            "outputs": {
                key: {"dims": list(output.dims), "units": output.units}
                for key, output in each.declaration.outputs.items()
            },
        }
        for name, each in find("built_in_studies", "studies._library")().items()
    }


def keys():
    tables = ("JobSpec", "StageSpec", "InputSpec", "Precision", "Size", "BatchSpec", "BatchDriver")
    tables += ("SshSpec", "SshDriver", "KubernetesSpec", "KubernetesDriver")
    places = ("farm._planning.job", "farm._clusters.spec")
    found = {
        table: {
            field.alias or name: {} for name, field in find(table, *places).model_fields.items()
        }
        for table in tables
    }
    for table in ("FileOptions", "PrepareOptions"):
        found[table] = {name: {} for name in arguments(find(table, "market._options"))}
    found["data"] = {name: {} for name in find("library", "studies._library")().sources}
    found["shipped jobs"] = {name: {} for name in find("shipped_jobs", "studies._library")()}
    return found


def surface():
    parts = (names, returned, commands, studies, keys)
    return {f"{part.__name__}: {key}": each for part in parts for key, each in part().items()}


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(each)}" for key, each in surface().items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    Path(__file__).with_name(f"surface-{sys.argv[1]}.json").write_text(text, encoding="utf-8")
