"""From files to a table: `jaxbss.evaluate` against a loop over pyroomacoustics and mir_eval.

Each is timed in a fresh process. Then `evaluate` is killed half way, and run again to its end.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import jaxbss

RATE, N_FFT, HOP, ITERATIONS, BASES = 16_000, 2048, 512, 50, 2
SECONDS = (3, 8)
FOLDERS = ("mix", "s1", "s2")
METHODS = {"auxiva": "auxiva", "ilrma": "ilrma", "fastmnmf": "fastmnmf2"}  # and the peer's names


def write_corpus(root: Path, count: int) -> None:
    """Cuts of the demo's talkers, each shifted in time by its own amount."""
    images, rng = jaxbss.demo_recording().images, np.random.default_rng(0)
    for number in range(count):
        length = rng.integers(*np.multiply(SECONDS, RATE))
        a, b = (np.roll(x, rng.integers(x.shape[1]), 1)[:, :length] for x in images)
        for folder, x in zip(FOLDERS, (a + b, a, b), strict=True):
            (root / folder).mkdir(exist_ok=True)
            soundfile.write(root / folder / f"{number:05}.wav", x.T / 2, RATE)


def ours(root: Path) -> None:
    common = {"n_fft": N_FFT, "hop_length": HOP, "n_iter": ITERATIONS}
    methods = {
        name: common | {"method": name, "n_basis": None if name == "auxiva" else BASES}
        for name in METHODS
    }
    jaxbss.evaluate(jaxbss.datasets.folders(root), methods, output=root / "scores.csv")


def loop(root: Path) -> None:
    import pyroomacoustics as pra
    from mir_eval.separation import bss_eval_sources

    window = pra.hann(N_FFT)
    dual, lines = pra.transform.stft.compute_synthesis_window(window, HOP), []
    for path in sorted(root.glob("mix/*.wav")):
        x, *images = (soundfile.read(root / folder / path.name)[0] for folder in FOLDERS)
        references = np.stack(images)[..., 0]
        before = bss_eval_sources(references, x.T[[0, 0]], compute_permutation=False)[0]
        X = pra.transform.stft.analysis(np.pad(x, ((0, N_FFT), (0, 0))), N_FFT, HOP, win=window)
        for name, theirs in METHODS.items():
            options = {} if name == "auxiva" else {"n_components": BASES}
            try:
                Y = getattr(pra.bss, theirs)(X, n_iter=ITERATIONS, **options)
                y = pra.transform.stft.synthesis(Y, N_FFT, HOP, win=dual)[N_FFT - HOP :][: len(x)]
                gain = (bss_eval_sources(references, y.T)[0] - before).mean()
            except (np.linalg.LinAlgError, ValueError):
                gain = np.nan
            lines.append(f"{path.stem},{name},{gain}\n")
    (root / "loop.csv").write_text("".join(lines))


def compare(root: Path, count: int, looped: int) -> None:
    import pandas as pd

    def command(side: str, folder: Path) -> list[str]:
        return [sys.executable, "-Wignore", "-m", "experiments.corpus", f"--{side}", str(folder)]

    def seconds(side: str, size: int) -> float:
        (root / side).mkdir()
        write_corpus(root / side, size)
        start = time.perf_counter()
        subprocess.run(command(side, root / side), check=True)
        return time.perf_counter() - start

    mine, theirs = seconds("ours", count), seconds("loop", looped)
    ratio = theirs / looped * count / mine
    print(f"evaluate: {mine:.1f} s for {count}. The loop: {theirs:.1f} s for {looped}.")
    print(f"For each mixture, evaluate is {ratio:.1f} times as fast.")
    path = root / "ours/scores.csv"
    whole, size = jaxbss.read_scores(path), path.stat().st_size
    peer = pd.read_csv(root / "loop/loop.csv", names=["example", "method", "loop"])
    shared = whole[whole.example.astype(int) < looped].groupby("method").sdr_improvement.mean()
    print(peer.groupby("method").loop.mean().to_frame().assign(evaluate=shared).round(1))
    path.unlink()
    with subprocess.Popen(command("ours", path.parent)) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > size / 2):
            time.sleep(0.01)
        process.kill()
    print(f"Killed at {len(jaxbss.read_scores(path))} of {len(whole)} rows.")
    subprocess.run(command("ours", path.parent), check=True)
    print("It ends with the same table:", jaxbss.read_scores(path).equals(whole))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.corpus", description=__doc__)
    parser.add_argument("--mixtures", type=int, default=1000)
    parser.add_argument("--looped", type=int, help="give the loop only so many of them")
    for side in ("--ours", "--loop"):
        parser.add_argument(side, type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.ours:
        ours(args.ours)
    elif args.loop:
        loop(args.loop)
    else:
        with tempfile.TemporaryDirectory() as root:
            compare(Path(root), args.mixtures, args.looped or args.mixtures)


if __name__ == "__main__":
    main()
