"""The pseudoinverse of one graph's matrix, which a free gauge or a loose part makes singular.

Inverse iteration on JᵀJ finds the free directions. A spring on as many unknowns makes the matrix regular without
changing the rest, and projecting those directions out on both sides gives the minimum-norm answer.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..runtime.errors import warn
from .scheme import least_damping
from .structure import Structure

MOST_FREE = 128
_SWEEPS = 4


class Pseudoinverse:
    """Vectors are rows. `complete` is False if there are too many free directions, so that damping stands in."""

    def __init__(self, structure: Structure, gram: Tensor, hessian: Tensor | None = None) -> None:
        self._structure, self._gram = structure, gram[None]
        diagonal = structure.pattern.diagonal(gram)
        self._unseen = diagonal <= 0
        self._units = units = torch.where(self._unseen, 1.0, diagonal).sqrt()
        eps = torch.finfo(gram.dtype).eps
        null, lowest = self._null_space()
        if lowest < 16 * least_damping(gram.dtype):
            warn(
                "The graph is too ill-conditioned for its normal equations, as is a chain of thousands of poses "
                "without loop closures. Its gradients and covariances may be far off. Hold it at more points."
            )
        self.complete = len(null) < MOST_FREE
        if hessian is not None:
            self._unseen &= structure.pattern.diagonal(hessian) == 0
        if not self.complete:
            null = null[:0]
        elif hessian is not None and len(null):  # the residuals' curvature may hold what J does not
            left, values, _ = torch.linalg.svd(self._scaled(hessian[None], null), full_matrices=False)
            null = left.T[values < eps**0.25] @ null
        self.undetermined = self._unseen | (null.square().sum(0) > eps**0.75)
        self.rank = int((~self._unseen).sum()) - len(null)
        springs = torch.where(self._unseen, 1.0, 0.0 if self.complete else eps**0.5).to(gram)
        springs[_pivots(null)] = 1
        self._null = torch.linalg.qr((null / units).T).Q.T
        matrix = self._gram if hessian is None else hessian[None]
        self._solve = structure.direct.factor(matrix, (springs * units * units)[None], definite=False)

    def __call__(self, vectors: Tensor) -> Tensor:
        return self._projected(self._solve(self._projected(vectors)[None], 0.0)[0])

    def _projected(self, vectors: Tensor) -> Tensor:
        vectors = torch.where(self._unseen, 0.0, vectors)
        return vectors - (vectors @ self._null.T) @ self._null if len(self._null) else vectors

    def _scaled(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        product = self._structure.pattern.product
        return torch.cat([product(matrix, part / self._units) for part in vectors.split(4)]) / self._units

    def _null_space(self) -> tuple[Tensor, float]:
        """Orthonormal in the units that give JᵀJ a unit diagonal. Columns of zeros are left out.

        Also about the lowest curvature in any other direction.
        """
        units, seen = self._units, int((~self._unseen).sum())
        shift = torch.where(self._unseen, 1.0, least_damping(units.dtype) * units * units)
        solve = self._structure.direct.factor(self._gram, shift[None], definite=False)
        generator = torch.Generator().manual_seed(0)
        null, values = units.new_zeros(0, len(units)), units[:0]
        for size in (1, 8, 32, MOST_FREE) if seen else ():
            size = min(size, seen)
            vectors = torch.randn(size, len(units), generator=generator, dtype=units.dtype, device="cpu").to(units)
            for _ in range(_SWEEPS):
                vectors = solve((vectors * ~self._unseen * units)[None], 0.0)[0] * units
                vectors = torch.linalg.qr(vectors.T.nan_to_num()).Q.T
            values, mixtures = torch.linalg.eigh(vectors @ self._scaled(self._gram, vectors).T)
            null = mixtures.T[values < least_damping(units.dtype) / 8] @ vectors
            if len(null) < size or size == seen:
                break
        return null, float(values[len(null)]) if len(values) > len(null) else 1.0


def _pivots(null: Tensor) -> list[int]:
    """Unknowns that together hold every direction of `null`."""
    chosen = []
    for _ in range(len(null)):
        chosen.append(int(null.square().sum(0).argmax()))
        held = null[:, chosen[-1]] / null[:, chosen[-1]].norm()
        null = null - held[:, None] * (held @ null)
    return chosen
