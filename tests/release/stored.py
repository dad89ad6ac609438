"""What release 0.1.0 offered and wrote, as `record.py` stored it. Never remake the files."""

import json
from pathlib import Path

STORED = Path(__file__).with_name("0.1.0")


def stored(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))
