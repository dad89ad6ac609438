"""RTTM and Audacity's labels, for the fuzzer: read them as `--rttm` does, and write them again."""

from contextlib import suppress
from pathlib import Path

from jaxbss.cli.jobs.finding import turns_for
from jaxbss.io.formats import FileError
from jaxbss.io.names import file_stems, folded, rttm_labels
from jaxbss.io.turns import diarization_of, read_turns, write_rttm

RTTM = """;; a comment
SPKR-INFO take 1 <NA> <NA> <NA> unknown anna <NA> <NA>
SPEAKER take 1 0.500 2.250 <NA> <NA> anna <NA> <NA>
SPEAKER take 1   2.5   1 <NA> <NA> Zoë van Dam 0.9 <NA>
SPEAKER take 1 3 1,5 <NA> <NA> Speaker #1 0.5 <NA> # a comment
SPEAKER other 1 0 1e1 <NA> <NA> ../speaker_0 <NA>
"""
LABELS = "0.500000\t2.750000\tanna\n\\\t100.0\t4000.0\n2,5\t3,5\tZoë van Dam\n4\t4\ta marker\n"


def seeds() -> list[bytes]:
    texts = RTTM, RTTM.replace(" ", "\t"), LABELS, LABELS.replace("\n", "\r\n")
    return [text.encode(encoding) for text in texts for encoding in ("utf-8", "utf-16")]


def read(path: Path) -> None:
    """Whatever is accepted must give safe file names, and come back whole from our own RTTM."""
    found = None
    with suppress(FileError):
        turns = turns_for("take", read_turns(path), path, is_only=True)
        with suppress(ValueError):
            found = diarization_of(turns, 60.0, (1, 12))
    if found is None:
        return
    stems = file_stems(found.names, ["background"])
    assert len({"background", *map(folded, stems)}) == len(stems) + 1
    assert all(path.with_name(f"{stem}.wav").parent == path.parent for stem in stems)
    write_rttm(copy := path.with_name("written.rttm"), "take", found)
    again = diarization_of(read_turns(copy)["take"], 60.0, (1, 12))
    labels = rttm_labels(found.names)
    assert {(again.names[row], *span) for row, *span in again.segments} == {
        (labels[row], *span) for row, *span in found.segments
    }
