"""Arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxbss.catalogue import CATALOGUE
from jaxbss.io.formats import FORMATS

DEFAULT_OUTPUT = Path("separated")
MAX_JOBS = 256

Paths = Annotated[
    list[Path],
    Argument(
        metavar="FILE_OR_FOLDER",
        readable=False,
        help="The recordings. Folders are searched in depth.",
    ),
]
Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where results go.")]
Method = Annotated[
    str, Option("--method", metavar="NAME", help=f"One of auto, {', '.join(CATALOGUE)}.")
]
RefMic = Annotated[
    str,
    Option(
        "--ref-mic",
        metavar="N|best",
        help="The channel, from 0, at which the sources are heard; or for each, its best one.",
    ),
]
Channels = Annotated[
    str | None,
    Option("--channels", metavar="LIST", help="Use only these channels, from 0, as in 1-4,6."),
]
Stack = Annotated[bool, Option("--stack", help="The files are the channels of one recording.")]
Sync = Annotated[
    bool, Option("--sync", help="With --stack: the files are from separate devices; line them up.")
]
AudioFormat = Annotated[
    str, Option("--format", metavar="NAME", help=f"One of {', '.join(FORMATS)}; wav holds floats.")
]
Report = Annotated[bool, Option("--report", help="Also write report.html, to look and listen.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Jobs = Annotated[
    int, Option("--jobs", min=1, max=MAX_JOBS, metavar="N", help="Local worker processes.")
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler."),
]
