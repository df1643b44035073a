"""Print each dependency pinned to its lowest declared version."""

import tomllib
from pathlib import Path


def floors():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    return dict(each.split(">=") for each in project["project"]["dependencies"])


if __name__ == "__main__":
    print(*(f"{name}=={version}" for name, version in floors().items()), sep="\n")
