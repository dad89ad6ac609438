"""Text, times and files as they go into a page. Text from outside is made safe."""

import base64
import html
from pathlib import Path
from urllib.parse import quote

from jaxbss.io.names import printable


def escaped(text: str) -> str:
    return html.escape(printable(text))


def link_to(file: Path) -> str:
    """One that lies beside the page. No name can then pass for a fragment or another address."""
    return quote(file.name, safe="")


def data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def clock_time(seconds: float) -> str:
    """As a player shows it."""
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
    )
