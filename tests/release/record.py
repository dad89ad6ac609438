"""Store what a release offers and writes, in a folder named after its version. Run it once:

cd RELEASE && PYTHONPATH=. python PATH/TO/tests/release/record.py
"""

import json
import pickle
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import contents
import jax
import numpy as np
import soundfile

import jaxbss

HERE = Path(__file__).parent
STORED = HERE / jaxbss.__version__


def write_json(name, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (STORED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_states():
    """A file of `jaxbss.save` for each recipe, and the images that one more step gives."""
    (STORED / "saved").mkdir()
    X, runs, expected = np.load(HERE / "stored_states/expected.npz")["X"], {}, {}
    for name, algo in contents.saved_recipes().items():
        state = algo.step(algo.step(algo.init(X, jax.random.key(0)), X), X)
        jaxbss.save(STORED / f"saved/{name}.npz", algo, state)
        runs[name], expected[name] = (algo, state), algo.images(algo.step(state, X), X)[:, 0]
    np.savez(STORED / "expected.npz", **expected)
    return runs


def record_pickles(x, talk):
    options = {"method": "auxiva", "n_iter": 2, "n_fft": 64}
    variants = [
        ("auxiva", {"model": "gauss", "update": "iss", "n_sources": 1}),
        ("ggd_ilrma", {"beta": 4.0}),
        ("m_ilrma", {"gamma": 0.1, "update": "ip2", "start": "separated", "nmf_start": "snpa"}),
        ("m_fastmnmf", {"n_basis": 3, "n_sources": 3}),
        ("m_ilrma", {}),
        ("m_ilrma", {"gamma": 0.02}),
        ("m_ilrma", {"anneal": 0.0}),
        ("m_ilrma", {"partitioned": True}),
    ]
    left, right = jaxbss.demo_recording().mixture
    joined = jaxbss.synchronize([left, right[8000:]], 16_000)
    found = jaxbss.find_talkers(talk, 8000)
    things = {
        "runs": record_states(),
        "recipes": [(name, given, getattr(jaxbss, name)(**given)) for name, given in variants],
        # A jitted function cannot be pickled.
        "public": {name: f for name, f in contents.PUBLIC.items() if not hasattr(f, "lower")},
        "separation": jax.device_get(jaxbss.separate_with_details(x[:, :500], 8000, **options)),
        "talkers": found._replace(signals=found.signals[:, :9], background=found.background[:9]),
        "roster": jaxbss.talkers.count(jaxbss.demo_recording().mixture[:, :48_000]),
        "synchronized": joined._replace(signals=joined.signals[:, :9]),
        "online": jaxbss.online(2, 8000),
        "classes": [type(jaxbss.demo_recording())],
    }
    (STORED / "objects.pickle").write_bytes(pickle.dumps(things))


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
    for number, image in enumerate(jaxbss.demo_recording().images[:, 0, 16_000:20_000:2], 1):
        soundfile.write(scratch / f"talker_{number}.wav", image, 8000)
    for line, name in [
        ("separate take.wav --method auxiva --iterations 5 --n-fft 128", None),
        ("talkers 'two people.flac' --format flac", None),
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
    record_pickles(clip, talk)
    record_commands(clip, talk)
