import jax
import numpy as np
import pytest

from jaxbss.separation.reference import best_microphones


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["numpy", "jit"])
@pytest.mark.parametrize("gains", [(1, 1, 1), (1e-10, 1e-8, 1)])
def test_a_source_moves_only_to_a_clearly_better_microphone(wrap, gains):
    power = np.float32([[0.6, 0.9, 0], [0.4, 0.1, 0]]) * np.float32(gains)

    def best(*present, **options):
        return wrap(lambda *given: best_microphones(*given, **options))(power, *present).tolist()

    present = np.int32([0, 1])
    assert best() == best(present, stickiness=1.2) == best(present, as_odds=True) == [1, 0]
    assert best(present) == [0, 0]
