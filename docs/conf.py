"""The settings of the site that ``make docs`` builds with Sphinx."""

import contextlib
import io
import os
import re
from collections import defaultdict

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from torchdpp import __version__
from torchdpp.cli.main import COMMANDS, main

project = "torchdpp"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nitpicky = True
nitpick_ignore = [("py:exc", "ValueError")]
myst_heading_anchors = 3
smartquotes = False  # They would turn the start of a flag into a dash.

autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # A browser cannot fetch those without a server.


class CommandHelp(SphinxDirective):
    """A section for each command, with its ``--help``. Commands of one module share a section."""

    def run(self) -> list[nodes.Node]:
        commands_of = defaultdict(list)
        for command, (module, _) in COMMANDS.items():
            commands_of[module].append(command)

        sections = [nodes.literal_block(text=help_of(), language="text")]
        for commands in commands_of.values():
            section = nodes.section(ids=commands)
            section += nodes.title(text=", ".join(commands))
            section += nodes.literal_block(text=help_of(commands[0]), language="text")
            sections.append(section)
        return sections


def help_of(*command: str) -> str:
    os.environ["COLUMNS"] = "88"
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([*command, "--help"])
    if "usage:" not in printed.getvalue():
        raise ValueError(f"torchdpp {' '.join(command)} --help printed no help.")
    return printed.getvalue()


def link_pages(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Turn a docstring's ``docs/maths.md`` into a link, which the build then checks."""
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.add_directive("command-help", CommandHelp)
    app.connect("autodoc-process-docstring", link_pages)
