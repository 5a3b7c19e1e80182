"""Sphinx's settings. The pages stay plain Markdown, so what only a site needs is added here."""

import importlib
import inspect
import itertools
import pkgutil
import re
from pathlib import Path

from docutils import nodes
from sphinx.ext.napoleon import GoogleDocstring

project = "ftcore"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 4
default_role = "code"
html_theme = "furo"
html_title = "ftcore"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
autodoc_typehints = "none"  # NumPy's take three lines each, and the docstrings give the shapes.
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": True, "imported-members": True}
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

_DOCS = Path(__file__).parent
_OURS = ("model_fits", "model_order")  # These only look like pydantic's names.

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
    return f"`{link[1].strip('`')}`" if (_DOCS / link[2]).is_dir() else link[0]


def _adapt(app: object, name: str, source: list[str]) -> None:
    text = re.sub(r"\[([^]]+)\]\((\.\./[^)]+)\)", _without_link_to_folder, source[0])
    source[0] = {"index": _with_sidebar, "python-api": _with_docstrings}.get(name, str)(text)


def _is_pydantics(
    app: object, kind: str, name: str, member: object, skip: bool, options: object
) -> bool:
    return skip or (name.startswith(("model_", "settings_")) and name not in _OURS)


def _reword(
    app: object, kind: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    if kind == "module":
        del lines[:2]  # The page has introduced it.
    elif lines and lines[0].startswith("Alias for field"):
        lines.clear()
    elif kind in ("class", "function", "method"):
        # As the extension napoleon does, but that takes the words before a colon for a type.
        lines[:] = GoogleDocstring(lines, what=kind).lines()
        if ".blocking." not in name and inspect.isasyncgenfunction(inspect.unwrap(member)):
            lines += ["", "Use it in an `async with`.", ""]


def _describe_setting(app: object, domain: str, kind: str, content: nodes.Element) -> None:
    """A setting has no docstring, since its words are in its pydantic field."""
    signature = content.parent[0]
    if kind == "attribute":
        owner, _, name = signature["fullname"].rpartition(".")
        model = pkgutil.resolve_name(f"{signature['module']}:{owner}")
        field = getattr(model, "model_fields", {}).get(name)
        if field and field.description:
            parts = zip(
                itertools.cycle([nodes.inline, nodes.literal]), field.description.split("`")
            )
            content += nodes.paragraph("", "", *(node(text=text) for node, text in parts))


def setup(app):
    app.connect("object-description-transform", _describe_setting)
    app.connect("autodoc-process-docstring", _reword)
    app.connect("source-read", _adapt)
    app.connect("autodoc-skip-member", _is_pydantics)
