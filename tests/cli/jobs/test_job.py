import tracemalloc
from types import SimpleNamespace

import numpy as np

from jaxbss.cli.jobs.job import Input, Job, run_job
from jaxbss.cli.separate import Separate
from jaxbss.separation.long.blocks import Block


def test_memory_around_the_separation_does_not_grow_with_length(
    save, mixture, tmp_path, monkeypatch
):
    def pass_through(source, *_, **__):
        details = SimpleNamespace(describe=str, ref_mic=0, losses=None, notes=())
        for start in range(0, source.n_samples, 100_000):
            yield Block(source.read(start, start + 100_000), details)

    def peak_bytes(repeats):
        path = save(f"{repeats}.wav", np.tile(mixture, repeats))
        tracemalloc.start()
        try:
            run_job(Job(Input((path,)), tmp_path / path.stem, Separate({}, {}), report=True))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr("jaxbss.separation.long.blocks.separate_blocks", pass_through)
    assert peak_bytes(100) < 1.3 * peak_bytes(25)
