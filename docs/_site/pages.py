"""From pages written for GitHub to pages of the site."""

import posixpath
import re

# Code comes first, so that what looks like a link inside it is passed over.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|(?<=\]\()(?P<target>[\w./-]+)(?=[#)])", re.S)
_MATH_FENCE = re.compile(r"^```math\n(.*?)^```$", re.S | re.M)
_PICTURES = (".png", ".jpg", ".svg")


def listed(navigation):
    """Every page in a navigation, however it is nested."""
    if isinstance(navigation, str):
        return [navigation]
    entries = navigation.values() if isinstance(navigation, dict) else navigation
    return [page for entry in entries for page in listed(entry)]


def navigation_problems(navigation, pages):
    """A sentence for each page that the navigation lacks, or names in vain."""
    named, found = set(listed(navigation)), set(pages)
    return [f"Add {page} to `nav` in zensical.toml." for page in sorted(found - named)] + [
        f"`nav` in zensical.toml names {page}, which is no page." for page in sorted(named - found)
    ]


def _listing(path, root):
    """A page that shows a file, or each file of a folder."""
    parts = [f"# {path.relative_to(root).as_posix()}"]
    for file in sorted(path.glob("[!._]*.*")) if path.is_dir() else [path]:
        parts += [f"## {file.name}"] * path.is_dir()
        parts += [f"````{file.suffix[1:] or 'text'}\n{file.read_text(encoding='utf-8')}````"]
    return "\n\n".join(parts)


def with_linked_files(name, text, root, generated=()):
    """The bytes, by path, of a page and of the repository's pictures and files that it links to."""
    files = {}

    def relink(found):
        if not (target := found["target"]):
            return found[0]
        path = posixpath.normpath(posixpath.join(posixpath.dirname(name), target))
        if target.endswith(".md") or path in generated:
            return target  # The strict build checks these.
        if not (root / path).exists():
            raise SystemExit(f"{name} links to {target}, which does not exist.")
        if target.endswith(".ipynb"):
            return target.removesuffix(".ipynb") + ".md"
        if target.endswith(_PICTURES):
            files[path] = (root / path).read_bytes()
            return target
        files[f"files/{path}.md"] = _listing(root / path, root).encode()
        return "../" * name.count("/") + f"files/{path}.md"

    text = _CODE_OR_LINK.sub(relink, _MATH_FENCE.sub(r"$$\n\1$$", text))
    return files | {name: text.encode()}
