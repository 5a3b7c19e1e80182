"""Sphinx's settings. The pages stay plain Markdown, so what only a site needs is added here."""

import importlib
import re
from pathlib import Path

from sphinx.ext.napoleon import GoogleDocstring

project = "ftcore"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 4
default_role = "code"
html_theme = "furo"
html_title = "ftcore"
html_show_copyright = html_copy_source = False
autodoc_typehints = "none"  # NumPy's take three lines each, and the docstrings give the shapes.
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": True, "imported-members": True}
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

_DOCS = Path(__file__).parent

# autodoc rewrites pydantic's annotations as it goes, and no model can be defined after that.
for _package in re.findall(r"^## (ftcore\S*)", (_DOCS / "python-api.md").read_text("utf-8"), re.M):
    _module = importlib.import_module(_package)
    for _name in _module.__all__:
        getattr(_module, _name)  # Some names are imported at their first use.


def _with_sidebar(index: str) -> str:
    """Each heading of the front page is a part of the sidebar, with the pages that it adds."""
    listed: set[str] = set()
    for part in index.split("\n## ")[1:]:
        pages = [page for page in re.findall(r"\]\(([\w-]+)\.md\)", part) if page not in listed]
        listed.update(pages)
        lines = ["```{toctree}", ":hidden:", f":caption: {part.splitlines()[0]}", *pages, "```"]
        index += "\n" + "\n".join(lines) + "\n"
    return index


def _with_docstrings(page: str) -> str:
    """A package's names follow the paragraph under its heading."""
    directive = "\\g<0>\n```{eval-rst}\n.. automodule:: \\1\n```\n"
    page = re.sub(r"^## (ftcore\S*)\n\n(?:.+\n)+", directive, page, flags=re.MULTILINE)
    # It has the header's reader from ftcore.files, and a name can be indexed only once.
    return page.replace(":: ftcore_vlti", ":: ftcore_vlti\n   :no-index:")


def _without_link_to_folder(link: re.Match[str]) -> str:
    """A file of the checkout becomes a download, but a folder cannot."""
    return link[1] if (_DOCS / link[2]).is_dir() else link[0]


def _adapt(app: object, name: str, source: list[str]) -> None:
    text = re.sub(r"\[([^]]+)\]\((\.\./[^)]+)\)", _without_link_to_folder, source[0])
    source[0] = {"index": _with_sidebar, "python-api": _with_docstrings}.get(name, str)(text)


def _is_pydantics(
    app: object, kind: str, name: str, member: object, skip: bool, options: object
) -> bool:
    return skip or (name.startswith("model_") and name != "model_fits")


def _with_arguments(
    app: object, kind: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """As the extension napoleon does, but that takes the words before a colon for a type."""
    if kind in ("class", "function", "method"):
        lines[:] = GoogleDocstring(lines, what=kind).lines()


def setup(app):
    app.connect("autodoc-process-docstring", _with_arguments)
    app.connect("source-read", _adapt)
    app.connect("autodoc-skip-member", _is_pydantics)
