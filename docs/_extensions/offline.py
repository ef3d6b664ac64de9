"""Warn if a built page would load anything from the network. Links that a reader may follow are allowed."""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

_REMOTE = r"""["']?((?:https?:)?//[^"')\s>]+)"""
_LOADED_BY_PAGE = re.compile(rf"<(?:script|link|img|iframe|source|video|audio|embed)\b[^>]*?\b(?:src|href)={_REMOTE}")
_LOADED_BY_STYLE = re.compile(rf"(?:url\(|@import\s+){_REMOTE}")


def _check_site(app: Sphinx, error: Exception | None) -> None:
    if error is not None:
        return
    for pattern, loaded in (("*.html", _LOADED_BY_PAGE), ("*.css", _LOADED_BY_STYLE)):
        for path in Path(app.outdir).rglob(pattern):
            for address in loaded.findall(path.read_text(encoding="utf-8")):
                logging.getLogger(__name__).warning("%s loads %s, but the site must work offline.", path, address)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("build-finished", _check_site)
    return {"parallel_read_safe": True}
