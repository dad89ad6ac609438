"""What each release offered and wrote, as `record.py` stored it. Never remake the files."""

import json
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = ("0.1.0", "0.2.0", "0.3.0")
NEWEST = RELEASES[-1]  # whose manual is promised


def stored(release, name):
    return json.loads((HERE / release / name).read_text(encoding="utf-8"))
