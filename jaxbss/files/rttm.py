"""Who speaks when, in NIST's Rich Transcription Time Marked format."""

import re
from collections.abc import Iterable
from pathlib import Path

from jaxbss.files.text import printable

# Control characters, and the bytes of a file's name that are in no encoding.
NOT_TEXT = re.compile(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]")


def write_rttm(path: Path, recording: str, turns: Iterable[tuple[str, float, float]]) -> None:
    """Each turn is a speaker, a start and an end. Spaces part the fields, so a name has none."""
    name = re.sub(r"\s", "_", recording) or "recording"
    name = NOT_TEXT.sub(lambda found: printable(found[0]), name)
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {speaker} <NA> <NA>\n"
        for speaker, start, end in turns
    )
    path.write_bytes("".join(lines).encode())
