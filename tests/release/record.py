"""Store what a release offers and writes, in a folder named after its version. Run it once:

cd RELEASE && PYTHONPATH=. python PATH/TO/tests/release/record.py

It needs the transcribe extra. Then delete the older release's descriptions, which are the JSON
files at the top of its folder: only the newest manual is promised, but all stored files are.
"""

import json
import shlex
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import contents
import jax
import numpy as np
import soundfile

import jaxbss
from jaxbss.talkers.network.weights import save_weights
from jaxbss.talkers.voice import embedding

HERE = Path(__file__).parent
STORED = HERE / jaxbss.__version__
WORDS = "--transcribe --model openai/whisper-tiny"


def write_json(name, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (STORED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_states():
    """A file of `jaxbss.save` for each recipe, and the images that one more step gives."""
    (STORED / "saved").mkdir()
    X, expected = np.load(HERE / "stored_states/expected.npz")["X"], {}
    for name, algo in contents.saved_recipes().items():
        state = algo.step(algo.step(algo.init(X, jax.random.key(0)), X), X)
        jaxbss.save(STORED / f"saved/{name}.npz", algo, state)
        expected[name] = algo.images(algo.step(state, X), X)[:, 0]
    np.savez(STORED / "expected.npz", **expected)


def record_voice_model():
    """A file of its weights, and the vector that they give."""
    path = STORED / "voice.npz"
    save_weights(path, contents.patterned(embedding.shapes()), {}, embedding.FORMAT)
    members = {one.name: one.read_bytes() for one in zipfile.Path(path).iterdir()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    clip, weights = jaxbss.demo_recording().dry[0], embedding.load_voice_weights(path)
    np.save(STORED / "voice.expected.npy", jaxbss.embed_voice(clip, 16_000, weights))


def record_commands(x, talk):
    def run(*arguments):
        path = f"import sys; sys.path.insert(0, {str(Path.cwd())!r})"
        code = f"{path}; import runpy; runpy.run_module(sys.argv.pop(1), run_name='__main__')"
        return subprocess.check_output([sys.executable, "-c", code, *arguments], cwd=scratch)

    # The manifest names its input in full, so the folder has a neutral name.
    scratch = Path(tempfile.gettempdir(), "recordings")
    scratch.mkdir()
    soundfile.write(scratch / "take.wav", x.T, 8000)
    soundfile.write(scratch / "two people.flac", talk.T, 8000)
    soundfile.write(scratch / "named.flac", talk.T, 8000)
    soundfile.write(scratch / "anna.flac", jaxbss.demo_recording().dry[0, 64_000::2], 8000)
    for number, image in enumerate(jaxbss.demo_recording().images[:, 0, 16_000:20_000:2], 1):
        soundfile.write(scratch / f"talker_{number}.wav", image, 8000)
    for line, name in [
        ("separate take.wav --method auxiva --iterations 5 --n-fft 128", None),
        ("talkers 'two people.flac' --format flac", None),
        (f"talkers named.flac --format flac --voice anna=anna.flac {WORDS}", None),
        (
            "evaluate --reference talker_1.wav talker_2.wav --mixture take.wav --json "
            "--estimate separated/take/source_1.wav separated/take/source_2.wav",
            "evaluate.json",
        ),
    ]:
        output = run("jaxbss", *shlex.split(line))
        if name:
            (scratch / name).write_bytes(output)
    small = "--experiment 1 --method auxiva --seconds 1 --iterations 2"
    run("experiments.paper", *small.split())
    shutil.move(scratch / "results/scores.csv", STORED)
    shutil.rmtree(scratch / "results")
    shutil.move(scratch, STORED / "recordings")


if __name__ == "__main__":
    STORED.mkdir()
    write_json("signatures.json", contents.signatures())
    write_json("tuples.json", contents.tuple_lengths())
    write_json("flags.json", contents.flags())
    write_json("pages.json", contents.page_examples(Path.cwd()))
    write_json("docstrings.json", contents.docstring_examples())
    clip = jaxbss.demo_recording().mixture[:, 16_000:20_000:2]
    talk = jaxbss.demo_recording().mixture[:, :48_000:2]
    record_states()
    record_voice_model()
    record_commands(clip, talk)
