"""Print what the command needs, with each requirement pinned to the minimum that it states."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} states no minimum version")
    print(requirement.replace(">=", "=="))
