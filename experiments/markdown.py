"""Markdown tables in which every cell stays text."""

import re
from collections.abc import Iterable, Sequence

from jaxbss.io.names import printable


class Bold(str):
    pass


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        # Entities are the one escape that every dialect of Markdown honours.
        text = re.sub(r"[\\`*|<>&{}]|\](?=[(\[])|\b_|_\b", _entity, printable(str(value)))
        return f"**{text}**" if isinstance(value, Bold) else text

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def _entity(match: re.Match[str]) -> str:
    return f"&#{ord(match[0])};"
