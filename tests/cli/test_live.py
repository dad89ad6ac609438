import builtins
import io
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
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
HELD_IMPORT = """
import os, sys, time

def hold(event, arguments):
    if event == "import" and arguments[0] == "jax":
        for _ in range(6000):
            if os.path.exists("written"):
                return
            time.sleep(0.01)
        os._exit(9)

sys.addaudithook(hold)
"""


@pytest.fixture
def live(workspace):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ExitStack() as stack:

        def live(*flags, stdout=subprocess.PIPE, **environment):
            command = [sys.executable, "-m", "jaxbss", "live", *flags]
            pipes = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": subprocess.PIPE}
            process = stack.enter_context(
                subprocess.Popen(command, bufsize=0, env=os.environ | environment, **pipes)
            )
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


@pytest.mark.parametrize("flags", [[], ["-o", "out.wav"]])
def test_ctrl_c_leaves_a_whole_file(live, talk, wait_for, flags):
    with open("other" if flags else "out.wav", "wb") as file:
        process = live(*RAW, *QUICK, "--format", "wav16", *flags, stdout=file)
    until_listening(process)
    process.stdin.write(as_raw(talk[:, :1280]))
    wait_for(lambda: os.path.getsize("out.wav") == 80 + 4 * 1152)
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stderr.read()) == (130, b"Stopped.\n")
    assert Path("out.wav").read_bytes()[72:80] == b"data" + (4 * 1152).to_bytes(4, "little")


def test_it_takes_its_input_before_it_imports_jax_and_loses_none(live, talk):
    """The import is held up until a recorder has got rid of more than any pipe can hold."""
    Path("sitecustomize.py").write_text(HELD_IMPORT)
    search = os.pathsep.join([os.getcwd(), os.environ.get("PYTHONPATH", "")])
    process = live("--raw", "f32le", *RAW[2:], *QUICK, "-o", "out.wav", PYTHONPATH=search)
    x = np.tile(talk, 5)
    with open(process.stdin.fileno(), "wb", closefd=False) as recorder:
        recorder.write(x.T.tobytes())
    Path("written").touch()
    assert b"warning" not in process.communicate()[1] and process.returncode == 0
    np.testing.assert_allclose(soundfile.read("out.wav")[0].sum(1), x[0], atol=1e-3)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("sox take.wav -b 24 -t wav - pad 0 0", "sox -t wav - out.wav"),
        ("ffmpeg -i take.flac -f wav -", "ffmpeg -i - -c:a pcm_f32le out.wav"),
    ],
    ids=["sox", "ffmpeg"],
)
def test_between_two_real_programs(record, talk, before, after):
    if not shutil.which(before.split()[0]):
        pytest.skip("the program is not installed")
    for name in ("take.wav", "take.flac"):
        record(name, talk[:, :8001], RATE)
    line = f"{before} | '{sys.executable}' -m jaxbss live {' '.join(QUICK)} 2>told | {after}"
    subprocess.run(["bash", "-o", "pipefail", "-c", line], check=True, stdin=subprocess.DEVNULL)
    assert "warning" not in Path("told").read_text()
    np.testing.assert_allclose(soundfile.read("out.wav")[0].sum(1), talk[0, :8001], atol=1e-3)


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


@pytest.mark.parametrize(
    ("rows", "gains", "words"),
    [
        ([0, 0], [1, 1], "the channels hold one signal"),
        ([0, 0], [1, 0.7], "the channels hold one signal"),
        ([0, 1], [1, 0], "channel 1 is dead"),
        ([0, 1], [0, 0], "silent"),
    ],
)
@pytest.mark.parametrize("n_samples", [4000, 32_000])
def test_channels_that_cannot_be_separated_are_warned_of_once(
    command, record, talk, rows, gains, words, n_samples
):
    record("take.wav", talk[rows, -n_samples:] * np.array(gains)[:, None], RATE)
    result = command("live", "take.wav", "-o", "out.wav", *QUICK)
    assert result.status == 0 and result.err.count("warning") == 1 and words in result.err


def test_one_side_of_a_call_may_begin_late_and_a_file_is_replaced_only_on_request(command, record):
    call = jaxbss.demo_recording().dry[:, :48_000] * (np.arange(48_000) > [[0], [40_000]])
    arguments = ["live", record("take.wav", call, RATE), "-o", "out.wav", *QUICK]
    result = command(*arguments)
    assert (result.status, result.out) == (0, "") and "warning" not in result.err
    assert "--overwrite" in command(*arguments, "--format", "wav16").err
    assert soundfile.info("out.wav").subtype == "FLOAT"
    assert command(*arguments, "--format", "wav16", "--overwrite").status == 0
    assert (soundfile.info("out.wav").subtype, soundfile.info("out.wav").frames) == (
        "PCM_16",
        48_000,
    )


def test_a_pipe_that_claims_to_be_seekable_can_still_fall_behind(command, talk, monkeypatch):
    reading, writing = os.pipe()
    os.write(writing, as_raw(talk[:, :2000]))
    os.close(writing)
    clock = count(step=0.1)
    monkeypatch.setattr(relay, "monotonic", lambda: next(clock))
    with open(reading, "rb") as pipe:
        pipe.seekable = lambda: True  # as on Windows
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe, fileno=pipe.fileno))
        assert "falling behind" in command("live", *RAW, *QUICK, "-o", "out.raw").err


def test_a_sound_card_records_from_the_start_and_its_troubles_are_told(
    workspace, talk, monkeypatch, capfdbinary
):
    @contextmanager
    def stream(callback, finished_callback, **settings):
        assert b"Preparing" not in capfdbinary.readouterr().err
        assert settings == {"device": 3, "channels": 2, "samplerate": RATE, "dtype": "float32"}
        for number in (0, 1, 4, 5, 6, 7, 8):
            samples = talk.T[:128] * (np.nan if number == 6 else 1)
            times = SimpleNamespace(inputBufferAdcTime=1 + number * 128 / RATE)
            callback(samples, 128, times, SimpleNamespace(input_overflow=number == 4))
        finished_callback()
        yield

    card = SimpleNamespace(
        PortAudioError=OSError,
        query_devices=lambda *_: {"default_samplerate": float(RATE)},
        InputStream=stream,
    )
    clock = count(step=0.1)
    monkeypatch.setitem(sys.modules, "sounddevice", card)
    monkeypatch.setattr(relay, "monotonic", lambda: next(clock))
    assert run(["live", "--device", "3", "--format", "s16le", *QUICK]) == 2
    out, err = capfdbinary.readouterr()
    assert len(out) == 9 * 128 * 4
    for words in (b"dropped some samples", b"NaN", b"falling behind: sep", b"cannot record"):
        assert words in err


def test_a_portaudio_that_cannot_start_gives_its_cause(command, monkeypatch):
    def load(name, *arguments, real=builtins.__import__, **options):
        if name == "sounddevice":
            raise type("PortAudioError", (Exception,), {})("Can't connect to server")
        return real(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", load)
    result = command("live", "--device", "default")
    assert result.status == 2 and "PortAudio cannot start (Can't connect to server)" in result.err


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
        ("take.wav -o take.wav --overwrite", "this is the input"),
        ("take.wav -o out.flac", "does not suit"),
        ("take.wav -o out.wav --format s16le", "does not suit"),
        ("take.wav -o absent/out.wav", "lies in none"),
        ("take.wav -o .", "is a folder"),
        ("take.wav -o out.wav --sources 3", "cannot find 3"),
        ("absent.wav", "no such file"),
        ("--device default", "PortAudio"),
    ],
)
def test_refusals(command, record, monkeypatch, flags, message):
    record("take.wav")
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    result = command("live", *flags.split())
    assert (result.status, result.out) == (2, "") and message in result.err
    assert os.listdir() == ["take.wav"]
