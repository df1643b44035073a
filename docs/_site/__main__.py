"""Build the site into site/. A broken link or anchor, or a page outside the navigation, fails."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from docs._site import commands, notebooks, pages, reference

ROOT = Path(__file__).parents[2]
CONFIG = tomllib.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]
FROM_ANOTHER_HOST = re.compile(r"""<(?:script|img|link|iframe)\b[^>]*=["']((?:https?:)?//[^"']*)""")


def gather():
    """The pages, and the files that they link to, by their paths in the repository."""
    written = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("cluster/**/*.md")]
    texts = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in written}
    files = {}
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        text, pictures = notebooks.page(ROOT / "build/notebooks" / notebook.name)
        texts[f"notebooks/{notebook.stem}.md"] = text
        files |= {f"notebooks/{name}": picture for name, picture in pictures.items()}
    texts["reference/commands.md"] = commands.page()
    texts |= {f"reference/{name}.md": text for name, text in reference.pages().items()}
    if problems := pages.navigation_problems(CONFIG["nav"], texts):
        sys.exit("\n".join(problems))
    for name, text in texts.items():
        files |= pages.with_linked_files(name, text, ROOT, generated=files)
    return files


def main():
    folder = ROOT / CONFIG["docs_dir"]
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(Path(__file__).with_name("assets"), folder / "assets")
    for name, content in gather().items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    build = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    if status := subprocess.call(build, cwd=ROOT):
        sys.exit(status)
    for page in ROOT.glob("site/**/*.html"):
        if found := FROM_ANOTHER_HOST.search(page.read_text(encoding="utf-8")):
            sys.exit(f"{page} loads {found[1]}, so it would not work offline. Bundle that file.")
    print(f"Open {ROOT / 'site/index.html'}")


if __name__ == "__main__":
    main()
