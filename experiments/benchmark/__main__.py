"""Run the benchmark on whatever device JAX finds, and print Markdown tables."""

import argparse
import os
import sys
from pathlib import Path

import pandas as pd

from experiments.benchmark import ALLOCATOR

ACCELERATOR = ["batch", "calls", "pytorch", "host", "talkers"]
PARTS = ["machine", "methods", "recipes", "length", "echoes", "auto", "metrics", "memory"]
PARTS += ["command", "devices", "processes", "hour", "live", "toolbox", "race", "dataset"]
PARTS += [*ACCELERATOR, "lowering"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="on a CPU, by default all")
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 64, 512])
    parser.add_argument("--minutes", type=float, default=10, help="for `host`: of the meeting")
    parser.add_argument("--channels", nargs="+", type=int, default=[2, 4, 8])
    parser.add_argument("--plot", type=Path, help="draw the methods' ratios into this PNG file")
    parser.add_argument("--voices", type=Path, nargs="+", default=[], help="the hour's talkers")
    parser.add_argument("--data", type=Path, help="for `race`: a folder as in docs/quality.md")
    parser.add_argument("--race-plot", type=Path, help="draw SDR against time into this PNG file")
    parser.add_argument("--lengths", type=int, default=2000, help="for `dataset`: how many clips")
    parser.add_argument("--save", type=Path, help="for `dataset`: a CSV file, written as it goes")
    args = parser.parse_args()
    has_data = args.data and (args.data / "speech/speakers.csv").is_file()
    if not has_data and (args.data or "race" in (args.parts or ())):
        parser.error("the part `race` needs --data, a folder laid out as in docs/quality.md")
    # The peers and the commands that are timed share the GPU with this process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not ALLOCATOR.items() <= os.environ.items():
        # A pinned BLAS kernel would slow them too, and a warm cache would hide our compile time.
        unwanted = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")
        kept = {name: value for name, value in os.environ.items() if name not in unwanted}
        os.execve(sys.executable, sys.orig_argv, kept | ALLOCATOR)

    import jax

    from experiments.benchmark import (
        batches,
        dataset,
        devices,
        echoes,
        lowering,
        methods,
        people,
        race,
        toolbox,
        uses,
        waiting,
    )
    from experiments.markdown import table

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} CPUs")
    special = {
        "machine": methods.machine,
        "methods": lambda: methods.against_peers(args.channels),
        "recipes": methods.against_ilrma,
        "devices": devices.two_long_files,
        "echoes": lambda: echoes.against_peers(args.channels),
        "toolbox": lambda: toolbox.against_peers(args.channels),
        "command": waiting.command,
        "race": lambda: race.firsts(args.data, args.race_plot),
        "dataset": lambda: dataset.many_lengths(args.lengths, args.save),
        "talkers": people.talkers,
        "processes": people.side_by_side,
        "hour": lambda: people.hour(args.voices),
        "live": people.live,
        "length": methods.against_length,
        "batch": lambda: batches.against_traced(args.batches),
        "calls": batches.calls,
        "pytorch": lambda: batches.against_pytorch(args.batches),
        "host": lambda: people.against_host(args.minutes),
        "lowering": lowering.sizes,
    }
    # The other parts have peers that run on a CPU alone.
    usual = PARTS if jax.default_backend() == "cpu" else ACCELERATOR
    for part in args.parts or [part for part in usual if has_data or part != "race"]:
        rows = pd.DataFrame((special.get(part) or getattr(uses, part))())
        print(f"\n## {part}\n\n{table(rows.columns, rows.map(_rounded).values)}", flush=True)
        if part == "methods" and args.plot:
            _plot(rows, args.plot)


def _rounded(value: object) -> object:
    return f"{float(f'{value:.3g}'):g}".replace("nan", "") if isinstance(value, float) else value


def _plot(rows: pd.DataFrame, path: Path) -> None:
    ratios = rows.pivot_table("ratio", "method", "channels", sort=False)
    axes = ratios.plot.bar(logy=True, rot=0, figsize=(7, 3.2), width=0.8, xlabel="")
    for bars in axes.containers:
        axes.bar_label(bars, fmt="%.0f×", fontsize=8)
    axes.set(ylabel="times as fast as the fastest peer", ylim=(1, 2 * ratios.max().max()))
    axes.figure.savefig(path, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
