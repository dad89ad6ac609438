import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxbss


def test_the_demo_writes_the_talkers_and_prints_what_they_gained(command, sources_in):
    run = command("demo", "--method", "m-ilrma")
    assert run.status == 0 and run.out.endswith("separated/demo\n")
    demo = jaxbss.demo_recording()
    np.testing.assert_array_equal(soundfile.read("separated/demo/mixture.wav")[0].T, demo.mixture)
    gains = jaxbss.metrics.bss_eval_improvement(
        demo.images[:, 0], sources_in("separated/demo"), demo.mixture[0]
    )
    printed = float(re.search(r"SDR improvement: (\S+) dB", run.out)[1])
    assert printed == pytest.approx(float(gains.sdr.mean()), abs=0.051)
    assert printed > 6

    assert "SDR improvement" in command("demo", "--method", "m-ilrma").out
    assert "no audio files" in command("separate", ".").err


def test_the_demo_spares_the_result_of_a_users_own_demo_file(command, separate, record):
    separate(record("demo.wav"))
    before = Path("separated/demo/source_1.wav").read_bytes()
    assert command("demo").status == 2
    assert Path("separated/demo/source_1.wav").read_bytes() == before
