"""The pseudoinverse of one graph's matrix, which a free gauge or a loose part makes singular.

Inverse iteration finds the free directions: those of JᵀJ, and those that only the Hessian has. A spring on as many
unknowns makes the matrix regular without changing the rest, and projecting those directions out on both sides gives
the minimum-norm answer.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.linear_model import least_curvature
from ..runtime import thresholds
from ..runtime.errors import warn
from .direct import Solve
from .scheme import least_damping
from .structure import Structure

MOST_FREE = 128
_BLOCKS = (1, 8, 32, MOST_FREE)  # the numbers of directions that are looked for together, in turn
_SWEEPS = 4
_SUSPICIOUS_GROWTH = 1e3  # of a random vector under H⁻¹JᵀJ


class Pseudoinverse:
    """Vectors are rows. `complete` is False if there are too many free directions, so that damping stands in."""

    def __init__(self, structure: Structure, gram: Tensor, hessian: Tensor | None = None) -> None:
        self._structure, self._gram = structure, gram[None]
        diagonal = structure.pattern.diagonal(gram)
        self._unseen = diagonal <= 0
        self._units = torch.where(self._unseen, 1.0, diagonal).sqrt()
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
            null = left.T[values < thresholds.FREE_DIRECTION(eps)] @ null
        self._take_out(null, self._gram if hessian is None else hessian[None])
        if hessian is not None and self.complete and self._may_have_flat_directions():
            flat = self._flat_directions(hessian[None])
            self.complete = len(flat) < MOST_FREE
            self._take_out(torch.linalg.qr(torch.cat([null, flat]).T).Q.T if self.complete else null[:0], hessian[None])

    def _take_out(self, null: Tensor, matrix: Tensor) -> None:
        """Prepare to solve with `matrix` in all but the directions `null`."""
        units, eps = self._units, torch.finfo(matrix.dtype).eps
        self.undetermined = self._unseen | (null.square().sum(0) > thresholds.ROUNDING_OF_A_SOLVE(eps))
        self.rank = int((~self._unseen).sum()) - len(null)
        springs = torch.where(self._unseen, 1.0, 0.0 if self.complete else thresholds.REGULARISATION(eps)).to(matrix)
        springs[_pivots(null)] = 1
        self._null, self._springs = torch.linalg.qr((null / units).T).Q.T, springs
        self._solve = self._structure.direct.factor(matrix, (springs * units * units)[None], definite=False)

    def __call__(self, vectors: Tensor) -> Tensor:
        return self._projected(self._solve(self._projected(vectors)[None], 0.0)[0])

    def _projected(self, vectors: Tensor) -> Tensor:
        vectors = torch.where(self._unseen, 0.0, vectors)
        return vectors - (vectors @ self._null.T) @ self._null if len(self._null) else vectors

    def _scaled(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        product = self._structure.pattern.product
        return torch.cat([product(matrix, part / self._units) for part in vectors.split(4)]) / self._units

    def _random(self, count: int) -> Tensor:
        generator, units = torch.Generator().manual_seed(count), self._units
        return torch.randn(count, len(units), generator=generator, dtype=units.dtype, device="cpu").to(units)

    def _relative_inverse(self, solve: Solve, vectors: Tensor) -> Tensor:
        """H⁻¹JᵀJ, in the units that give JᵀJ a unit diagonal."""
        return solve((self._scaled(self._gram, vectors) * self._units)[None], 0.0)[0] * self._units

    def _may_have_flat_directions(self) -> bool:
        vector = self._random(1)
        return not self._relative_inverse(self._solve, vector).norm() < _SUSPICIOUS_GROWTH * vector.norm()

    def _flat_directions(self, hessian: Tensor) -> Tensor:
        """Those in which the residuals' curvature cancels that of JᵀJ, by inverse iteration on the pencil (H, JᵀJ)."""
        least, units = least_curvature(torch.finfo(hessian.dtype), None), self._units
        shift = (self._springs * units * units)[None]
        solve = self._structure.direct.factor(hessian + 2 * least * self._gram, shift, definite=False)
        for size in _BLOCKS:
            vectors = self._random(size := min(size, len(units)))
            for _ in range(_SWEEPS):
                vectors = torch.linalg.qr(self._relative_inverse(solve, vectors).T.nan_to_num()).Q.T
            springs = (vectors * (self._springs + least**1.5)) @ vectors.T
            curved, plain = (vectors @ self._scaled(matrix, vectors).T + springs for matrix in (hessian, self._gram))
            whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(plain).L).inverse.nan_to_num()
            values, mixtures = torch.linalg.eigh(whitening @ curved @ whitening.T)
            flat = mixtures.T[values.abs() <= least] @ whitening @ vectors
            if len(flat) < size or size == len(units):
                break
        return flat

    def _null_space(self) -> tuple[Tensor, float]:
        """Orthonormal in the units that give JᵀJ a unit diagonal. Columns of zeros are left out.

        Also about the lowest curvature in any other direction.
        """
        units, seen = self._units, int((~self._unseen).sum())
        shift = torch.where(self._unseen, 1.0, least_damping(units.dtype) * units * units)
        solve = self._structure.direct.factor(self._gram, shift[None], definite=False)
        null, values = units.new_zeros(0, len(units)), units[:0]
        for size in _BLOCKS if seen else ():
            size = min(size, seen)
            vectors = self._random(size)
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
