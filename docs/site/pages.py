"""MkDocs hooks. The site keeps the repository's layout, so a relative link that works in one works in the other.

It holds the Markdown files at the top and in docs/, the files that they link to, and a page of reference for each
module that has an `__all__`. The navigation follows the README's tables of pages.
"""

import posixpath
import re
import tomllib
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"\]\(([^)#:\s]+)[#)]")  # a relative one
TABLE = re.compile(r"^\| *([^|\n]+?) *\|.*\n\|[-|: ]+\n((?:\|.*\n)*)", re.MULTILINE)


def on_files(files: Files, config: Any) -> Files:
    for file in list(files):
        if file.src_dir == config.docs_dir:  # the others are the theme's
            files.remove(file)
    pages = [path.relative_to(ROOT).as_posix() for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])]
    for name in {*pages, *(target for page in pages for target in _linked_files(page))}:
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    style = Path(__file__).with_name("site.css").read_text() + HtmlFormatter().get_style_defs(".highlight")
    files.append(File.generated(config, "site.css", content=style))
    reference = {}
    for module in sorted(_public_modules(), key=lambda name: (not name.startswith("hlik"), name)):
        reference[module] = f"reference/{module}.md"
        content = f"::: {module}\n    options: {{heading_level: 1, show_root_full_path: true}}\n"
        files.append(File.generated(config, reference[module], content=content))
    config.nav = [*_navigation(pages), {"API reference": [{module: page} for module, page in reference.items()]}]
    return files


def on_page_content(html: str, **_: Any) -> str:
    """GitHub needs a bar in a table to be escaped even within code. Python's Markdown would show the backslash."""
    return re.sub("<table>.*?</table>", lambda table: table[0].replace("\\|", "|"), html, flags=re.DOTALL)


def _linked_files(page: str) -> Iterator[str]:
    for link in LINK.findall((ROOT / page).read_text(encoding="utf-8")):
        name = posixpath.normpath(posixpath.join(posixpath.dirname(page), link))
        if (ROOT / name).is_file() and not name.startswith(".."):
            yield name


def _public_modules() -> Iterator[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    patterns = project["tool"]["setuptools"]["packages"]["find"]["include"]
    for package in (path.parent for path in ROOT.glob("*/__init__.py")):
        for path in package.rglob("*.py") if any(fnmatch(package.name, pattern) for pattern in patterns) else ():
            if "\n__all__ = " in path.read_text(encoding="utf-8"):
                yield ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def _navigation(pages: list[str]) -> Iterator[dict[str, Any]]:
    """A section for each of the README's tables that links to pages, and one for the pages that none of them names."""
    yield {"Overview": "README.md"}
    unlisted = [page for page in pages if page != "README.md"]
    for heading, rows in TABLE.findall((ROOT / "README.md").read_text(encoding="utf-8")):
        if listed := [page for page in dict.fromkeys(LINK.findall(rows)) if page in unlisted]:
            unlisted = [page for page in unlisted if page not in listed]
            yield {heading: listed}
    if unlisted:
        yield {"More": unlisted}
