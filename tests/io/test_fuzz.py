import subprocess
import sys

import pytest

from experiments.fuzz import headers, mutant, turns
from tests.io.making import opened


def test_damaged_files_are_read_or_refused(tmp_path):
    seeds, path = headers.seeds(), tmp_path / "input"
    for seed in seeds:
        path.write_bytes(seed)
        assert opened(path)[0].shape[1] >= len(headers.SOUND)
    for case in range(400):
        path.write_bytes(mutant(seeds, case))
        headers.read(path)


def test_damaged_turns_are_read_or_refused(tmp_path):
    seeds, path = turns.seeds(), tmp_path / "input"
    for seed in seeds:
        path.write_bytes(seed)
        turns.read(path)
        assert "Zoë_van_Dam" in (tmp_path / "written.rttm").read_text("utf-8")
        (tmp_path / "written.rttm").unlink()
    for case in range(1000):
        path.write_bytes(mutant(seeds, case))
        turns.read(path)


@pytest.mark.skipif(sys.platform != "linux", reason="the fuzzer needs Linux")
@pytest.mark.parametrize(
    ("fault", "sign"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("bytearray(2**31)", "MemoryError"),
        ("b'x' * 2**25", "peak memory"),
        ("sum(range(10**12))", "most recent call first"),
    ],
)
def test_the_fuzzer_fails_on_each_kind_of_fault(tmp_path, fault, sign):
    (tmp_path / "faulty.py").write_text(
        f"def seeds(): return [b'seed']\ndef read(path): path.read_bytes() == b'seed' or {fault}"
    )
    code = (
        "import experiments.fuzz as fuzz, experiments.fuzz.__main__ as main, os;"
        f"fuzz.__path__.append({str(tmp_path)!r}); os.environ['TMPDIR'] = {str(tmp_path)!r};"
        "main.MAX_CPU_SECONDS, main.MAX_GROWTH = 0.3, 2**24; main.main()"
    )
    command = [sys.executable, "-c", code, "faulty", "--minutes", "0.2"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode and sign in result.stderr
