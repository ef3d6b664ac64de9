"""Writing the pages that the build makes for itself, which all lie in docs/generated."""

from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
GENERATED = DOCS / "generated"


def write_page(name: str, text: str) -> Path:
    """Write a page unless it is up to date, since Sphinx reads again whatever has a new date."""
    path = GENERATED / name
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return path


def heading(title: str, underline: str = "=") -> str:
    """A heading in reStructuredText."""
    return f"{title}\n{underline * len(title)}\n\n"
