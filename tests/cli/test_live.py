import io
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss.cli import relay
from jaxbss.cli.app import run

pytestmark = pytest.mark.xdist_group("live")
RATE = 8000
RAW = ["--raw", "s16le", "--rate", str(RATE), "--channels", "2"]
QUICK = ["--method", "online-auxiva"]  # it compiles sooner than the default


@pytest.fixture
def live(workspace):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ExitStack() as stack:

        def live(*flags, stdout=subprocess.PIPE):
            command = [sys.executable, "-m", "jaxbss", "live", *flags]
            pipes = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(command, bufsize=0, **pipes))
            stack.callback(process.kill)
            return process

        yield live
    signal.signal(signal.SIGINT, inherited)


def as_raw(x):
    return np.int16(x.T * 2**15).tobytes()


def until_listening(process):
    assert process.stderr.readline().startswith(b"Preparing")
    assert process.stderr.readline().startswith(b"Listening: 2 channels at 8000 Hz, 32 ms")


def test_fed_at_the_speed_of_real_time_it_answers_each_block_before_the_next(live):
    x = np.float32(np.int16(jaxbss.demo_recording().mixture[:, :96_100:2] * 2**15)) / 2**15
    soundfile.write(wav := io.BytesIO(), x.T, RATE, "PCM_16", format="WAV")
    data, process = wav.getvalue(), live("--format", "f32le")
    process.stdin.write(data[:44])
    until_listening(process)
    out, start = b"", time.monotonic()
    for number, at in enumerate(range(44, len(data), 512)):
        time.sleep(max(start + number * 128 / RATE - time.monotonic(), 0))
        while len(out) < (number - 1) * 128 * 8:  # it would hang here if it held anything back
            out += process.stdout.read(4096)
        process.stdin.write(data[at : at + 512])
    y = np.frombuffer(out + process.communicate()[0], "<f4").reshape(-1, 2).T
    assert process.returncode == 0
    np.testing.assert_allclose(y.sum(0), x[0], atol=1e-3)
    truth = jaxbss.demo_recording().images[:, 0, :96_100:2]
    assert np.corrcoef(y[:, -2 * RATE :], truth[:, -2 * RATE :])[:2, 2:].max(1).min() > 0.85


def test_ctrl_c_leaves_a_whole_file(live, talk, wait_for):
    with open("out.wav", "wb") as file:
        process = live(*RAW, *QUICK, "--format", "wav16", stdout=file)
    until_listening(process)
    process.stdin.write(as_raw(talk[:, :1280]))
    wait_for(lambda: os.path.getsize("out.wav") == 44 + 4 * 1152)
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stderr.read()) == (130, b"Stopped.\n")
    assert Path("out.wav").read_bytes()[40:44] == (4 * 1152).to_bytes(4, "little")


def test_it_ends_quietly_when_its_reader_leaves(live, talk):
    process = live(*RAW, *QUICK)

    def feed():
        with suppress(OSError, ValueError):
            while True:
                process.stdin.write(as_raw(talk))

    threading.Thread(target=feed, daemon=True).start()
    until_listening(process)
    assert process.stdout.read(100)
    process.stdout.close()
    assert process.wait() == 0 and b"Traceback" not in process.stderr.read()


def test_a_file_of_any_format_and_some_of_its_channels(record, talk, capfdbinary):
    record("take.flac", talk[[1, 1, 0], :4000], RATE)
    assert run(["live", "take.flac", "--channels", "2,1", *QUICK]) == 0
    y, rate = soundfile.read(io.BytesIO(capfdbinary.readouterr().out))
    assert rate == RATE
    np.testing.assert_allclose(y.sum(1), talk[0, :4000], atol=1e-3)


def test_a_sound_card_is_opened_late_and_its_troubles_are_told(
    workspace, talk, monkeypatch, capfdbinary
):
    class Unplugged(Exception):
        pass

    def read(n_samples):
        if (number := next(numbers)) == 9:
            raise Unplugged("gone")
        return talk.T[:n_samples] * (np.nan if number == 3 else 1), number == 2

    @contextmanager
    def stream(**settings):
        assert b"Preparing" in capfdbinary.readouterr().err
        assert settings == {"device": 3, "channels": 2, "samplerate": RATE, "dtype": "float32"}
        yield SimpleNamespace(read=read)

    card = SimpleNamespace(
        PortAudioError=Unplugged,
        query_devices=lambda *_: {"default_samplerate": float(RATE)},
        check_input_settings=lambda **_: nullcontext(),
        InputStream=stream,
    )
    numbers, clock = count(), count(step=0.1)
    monkeypatch.setitem(sys.modules, "sounddevice", card)
    monkeypatch.setattr(relay, "monotonic", lambda: next(clock))
    assert run(["live", "--device", "3", "--format", "s16le", *QUICK]) == 2
    out, err = capfdbinary.readouterr()
    assert len(out) == 8 * 128 * 4
    for words in (b"dropped some samples", b"NaN", b"falling behind: ", b"cannot record"):
        assert words in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("take.wav --raw s16le", "--rate"),
        ("take.wav --raw mp3", "one of"),
        ("take.wav --format flac", "one of"),
        ("take.wav --device default", "one of them"),
        ("take.wav --rate 44100", "states 2 channels at 16000 Hz"),
        ("take.wav --channels 1-2", "no channel 2"),
        ("take.wav --sources 3", "cannot find 3"),
        ("take.wav --latency 32", "seconds"),
        ("absent.wav", "no such file"),
        ("--device default", "PortAudio"),
    ],
)
def test_refusals(command, record, monkeypatch, flags, message):
    record("take.wav")
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    result = command("live", *flags.split())
    assert (result.status, result.out) == (2, "") and message in result.err
