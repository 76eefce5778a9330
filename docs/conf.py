"""Sphinx's settings: `sphinx-build -W docs runs/manual`, with the `docs` extra installed."""

import re
from pathlib import Path

import microgym

project, release, author = "microgym", microgym.__version__, "The microgym developers"
project_copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme, html_title = "furo", "microgym"
myst_heading_anchors, myst_fence_as_directive = 4, ["mermaid"]
autodoc_member_order, autodoc_typehints = "bysource", "description"
default_role = "code"  # docstrings mark names with single backticks, as Markdown does

_DOCS = Path(__file__).parent
# The pages of the repository's top folder, and the site's pages that stand for them.
_FROM_ROOT = {"index": "README.md", "changelog": "CHANGELOG.md"}


def _in_site(link: re.Match[str]) -> str:
    """A link of a page in the top folder, as seen from this one."""
    target = link[1]
    return f"]({target.removeprefix('docs/') if target.startswith('docs/') else '../' + target})"


def _prepare(_app: object, name: str, source: list[str]) -> None:
    """Pages link to each other as plain Markdown files, so that they read without Sphinx too."""
    text = source[0]
    if name in _FROM_ROOT:
        own = (_DOCS.parent / _FROM_ROOT[name]).read_text("utf-8")
        text = re.sub(r"\]\(([^):#][^):]*)\)", _in_site, own) + text.partition("<!-- site -->")[2]
    for page, path in _FROM_ROOT.items():
        text = text.replace(f"](../{path}", f"]({page}.md")
    # The long tables are no pages of the site, and are offered as files.
    source[0] = re.sub(r"\]\(((?:\.\./)+results/[\w-]+\.md)[^)]*\)", r"](path:\1)", text)


def setup(app):
    app.connect("source-read", _prepare)
