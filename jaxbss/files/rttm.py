"""Who speaks when, in NIST's Rich Transcription Time Marked format."""

import re
from collections.abc import Iterable
from pathlib import Path

from jaxbss.files.text import printable


def write_rttm(path: Path, recording: str, turns: Iterable[tuple[str, float, float]]) -> None:
    """Each turn is a speaker, a start and an end. Spaces part the fields, so a name has none."""
    name = re.sub(r"""[\s"',;#]""", "_", printable(recording)) or "recording"
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {speaker} <NA> <NA>\n"
        for speaker, start, end in turns
    )
    path.write_bytes("".join(lines).encode())
