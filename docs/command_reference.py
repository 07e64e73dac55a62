"""A MkDocs hook that fills commands.md from the commands' own help."""

from argparse import ArgumentParser
from typing import Any

from deepcord.cli import build_parser


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "commands.md":
        return markdown
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    parsers: Any = commands.choices
    return "\n".join([markdown, *map(_section, parsers.values())])


def _section(parser: ArgumentParser) -> str:
    return f"## {parser.prog}\n\n```text\n{parser.format_help()}```\n"
