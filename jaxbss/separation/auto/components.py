"""Each bin's strongest directions, in which a few sources on many microphones are learned."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Complex

from jaxbss.kernels import small
from jaxbss.kernels.arrays import namespace, stop_gradient
from jaxbss.kernels.numerics import abs2, matmul, tiny, with_sum

Filters = Complex[Array, "sources microphones channels bins"]


class Components(NamedTuple):
    spectra: Complex[Array, "components bins frames"]
    # Both None where there are no more channels than components.
    onto: Complex[Array, "components channels bins"] | None = None
    back: Complex[Array, "channels components bins"] | None = None

    @classmethod
    def of(cls, X: Complex[Array, "channels bins frames"], count: int) -> "Components":
        if len(X) <= count:
            return cls(X)
        xp, fixed = namespace(X), stop_gradient(X)
        gain = xp.sqrt(abs2(fixed).mean((1, 2)) + tiny(X))[:, None, None]
        even = (fixed * (1 / gain)).swapaxes(0, 1)
        _, vectors = xp.linalg.eigh(matmul(even, even.conj().swapaxes(1, 2)))
        axes = vectors[..., : -count - 1 : -1].transpose(1, 2, 0)
        onto = small.adjoint(axes * (gain.mean() / gain))
        spectra = matmul(onto.transpose(2, 0, 1), X.swapaxes(0, 1)).swapaxes(0, 1)
        return cls(spectra, onto, axes * (gain / gain.mean()))

    def lifted(self, filters: Filters) -> Filters:
        """For the microphones. The sources share equally what the components leave out."""
        if self.back is None or self.onto is None:
            return filters
        wide = small.matmul(small.matmul(self.back[None], filters), self.onto[None])
        return with_sum(wide, np.eye(len(self.back), dtype=wide.dtype)[..., None])

    def steering(self, filters: Filters) -> Complex[Array, "sources channels bins"]:
        """How the output of each filter of rank 1 reaches the microphones, at any scale."""
        xp = namespace(filters)
        strongest = abs2(filters).sum(1, keepdims=True).argmax(2, keepdims=True)
        columns = xp.take_along_axis(filters, strongest.astype(np.int32), 2)[:, :, 0]
        return columns if self.back is None else small.matvec(self.back[None], columns)
