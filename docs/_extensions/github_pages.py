"""Let pages that are written for GitHub work on the site as they are.

A link that leaves docs/ is led to the site's own page for its target: an example's tutorial, the copy of
CONTRIBUTING.md, or a list of a folder's files. Any other file becomes a download.
"""

import os
import re
from pathlib import Path

from generated_pages import DOCS, GENERATED, ROOT, write_page
from pygments.lexers.shell import BashLexer
from sphinx.application import Sphinx

_EXAMPLES = ROOT / "examples"
_CONTRIBUTING = ROOT / "CONTRIBUTING.md"
# A fenced block is matched too, so that code which looks like a link is passed over.
_BLOCK_OR_LINK = re.compile(
    r"^```.*?^```|\]\((?![a-z]+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)\s]*)?\)", re.DOTALL | re.MULTILINE
)


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path, folder)).as_posix()


def _list_folder(folder: Path) -> Path:
    """Write a page that offers the folder's files as downloads."""
    name = _relative(folder, ROOT)
    files = sorted(path for path in folder.iterdir() if path.is_file())
    items = "".join(f"- {{download}}`{path.name} <{_relative(path, GENERATED / 'folders')}>`\n" for path in files)
    return write_page(f"folders/{name.replace('/', '-')}.md", f"---\norphan: true\n---\n\n# Files in {name}\n\n{items}")


def _place_on_site(target: Path) -> Path:
    if target == _CONTRIBUTING:
        return GENERATED / "contributing.md"
    if target == _EXAMPLES:
        return GENERATED / "tutorials" / "index.rst"
    if target.parent == _EXAMPLES and target.suffix == ".py" and target.exists():
        return GENERATED / "tutorials" / f"{target.stem}.rst"
    if target == DOCS:
        return DOCS / "index.md"
    if target.is_dir():
        return _list_folder(target)
    return target


def _redirect_links(text: str, written_in: Path, shown_in: Path) -> str:
    """Redirect the links of a page that was written in one folder and is shown in another, or in the same."""

    def redirect(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        place = _place_on_site((written_in / match["path"]).resolve())
        path = _relative(place, shown_in)
        if place.suffix != ".md":
            return f"]({path})"
        if place.is_relative_to(DOCS):
            return f"]({path}{match['anchor'] or ''})"
        # MyST takes any Markdown file for a page, unless its "path" scheme asks for a download.
        return f"](path:{path})"

    return _BLOCK_OR_LINK.sub(redirect, text)


def _write_linked_pages(app: Sphinx) -> None:
    write_page("contributing.md", _redirect_links(_CONTRIBUTING.read_text(encoding="utf-8"), ROOT, GENERATED))
    # The lists of folders must exist before Sphinx looks for its sources.
    for page in DOCS.glob("*.md"):
        _redirect_links(page.read_text(encoding="utf-8"), DOCS, DOCS)


def _redirect_page(app: Sphinx, docname: str, source: list[str]) -> None:
    if "/" not in docname:
        source[0] = _redirect_links(source[0], DOCS, DOCS)


def setup(app: Sphinx) -> dict[str, bool]:
    # The pages' console blocks hold commands without a prompt, which Pygments would take for output.
    app.add_lexer("console", BashLexer)
    app.connect("builder-inited", _write_linked_pages)
    app.connect("source-read", _redirect_page)
    return {"parallel_read_safe": True}
