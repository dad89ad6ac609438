"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxbss.planning.plan import METHODS

DEFAULT_OUTPUT = Path("separated")

Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where results go.")]
Method = Annotated[str, Option("--method", metavar="NAME", help=f"One of {', '.join(METHODS)}.")]
Report = Annotated[bool, Option("--report", help="Also write report.html, to look and listen.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
