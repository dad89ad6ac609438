"""The manifest beside a result, for the fuzzer: read it as a rerun does."""

import json
import shutil
import tempfile
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from jaxbss.cli.jobs.folders import find_recordings
from jaxbss.cli.jobs.job import Input, Job, finished_result
from jaxbss.cli.jobs.results import LAYOUTS, MANIFEST, Manifest
from jaxbss.cli.separate import Separate
from jaxbss.io.formats import FileError

EMPTY_SHA256 = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
OUTPUTS = dict.fromkeys(["source_1.wav", "source_2.wav"], EMPTY_SHA256)
WANTED = Manifest(["/take.wav"], [EMPTY_SHA256], {"method": "m-ilrma", "seed": 0}, OUTPUTS)


def seeds() -> list[bytes]:
    other = replace(WANTED, settings={"gamma": 0.02}, channels=[1, 2], sync=True)
    return [
        json.dumps({"format": number} | {key: asdict(one)[key] for key in layout}).encode()
        for number, layout in LAYOUTS.items()
        for one in (WANTED, other)
    ]


def read(path: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, suppress(FileError):
        take, folder = Path(scratch, "take.wav"), Path(scratch, "take")
        folder.mkdir()
        for file in (take, *(folder / name for name in OUTPUTS)):
            file.touch()
        shutil.copyfile(path, folder / MANIFEST)
        task = Separate(WANTED.options, {})
        find_recordings([Path(scratch)], Path(scratch), task.names(".wav"))
        finished_result(Job(Input((take,)), folder, task), WANTED)
