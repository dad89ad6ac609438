"""The best path through a lattice.

Viterbi, "Error bounds for convolutional codes and an asymptotically optimum decoding algorithm",
IEEE Trans. Information Theory 1967.
"""

import numpy as np
from jaxtyping import Float, Int


def best_path(
    scores: Float[np.ndarray, "steps states"], moves: Float[np.ndarray, "states states"]
) -> Int[np.ndarray, " steps"]:
    """The states with the greatest sum of scores, and of moves from a row to a column."""
    best, path = scores.astype(float), np.zeros(len(scores), int)
    for step in range(1, len(best)):
        best[step] += (best[step - 1, :, None] + moves).max(0)
    onward = np.zeros(len(moves))
    for step in reversed(range(len(best))):
        path[step] = (best[step] + onward).argmax()
        onward = moves[:, path[step]]
    return path
