"""Write the command reference from the help texts of the command line."""

import inspect
import re
from typing import Any

import typer
from generated_pages import heading, write_page
from sphinx.application import Sphinx

from tdmfe_si.cli import app as command_line

_INTRODUCTION = """\
This page gives every command with its arguments and options. ``tdmfe COMMAND --help`` prints the same text, and
``tdmfe --version`` prints the version. :doc:`/interface` explains the exit statuses.

"""
_FLAG = re.compile(r"(?<!\S)--[a-z][a-z0-9-]*(?=[\s.,;:)]|$)")


def _as_markup(help_text: str) -> str:
    """Plain text as reStructuredText, with its flags set as code."""
    escaped = re.sub(r"([\\*`|_])", r"\\\1", " ".join(help_text.replace("\b", "").split()))
    return _FLAG.sub(r"``\g<0>``", escaped)


def _describe(name: str, command: Any) -> str:
    context = typer.Context(command, info_name=name)
    usage = " ".join(["tdmfe", name, *command.collect_usage_pieces(context)])
    text = heading(f"tdmfe {name}", "-") + f".. code-block:: text\n\n   {usage}\n\n"
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        text += f"{_as_markup(paragraph)}\n\n"
    for parameter in command.params:
        # A hidden option has no record.
        if record := parameter.get_help_record(context):
            spelling, help_text = record
            text += f"``{spelling}``\n   {_as_markup(help_text)}\n\n"
    return text


def _write_reference(app: Sphinx) -> None:
    commands = typer.main.get_command(command_line).commands
    sections = "".join(_describe(name, command) for name, command in commands.items())
    write_page("commands.rst", heading("Commands") + _INTRODUCTION + sections)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_reference)
    return {"parallel_read_safe": True}
