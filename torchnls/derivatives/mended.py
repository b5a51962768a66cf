"""Derivatives that are finite where the value is, unless a slope really is infinite.

Autograd gives NaN for 0 · inf, as in the derivative of √(a·t) by a at t = 0, or of 1/(1 + eᵘ) once eᵘ is inf. And just
before that, a tangent overflows although the value does not. The problems that show either are evaluated again, with
strong zeros and small tangents.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..runtime.host import positions
from ..runtime.wrappers import as_array
from .checked import Derivative, OnFailure
from .compositions import Results
from .strong_zeros import with_strong_zeros


class MendedDerivative(Derivative):
    """Problems whose derivatives are finite pay for one sum."""

    def __call__(self, *inputs: Tensor, on_failure: OnFailure | None = None) -> Results:
        value, *derivatives = found = super().__call__(*inputs, on_failure=on_failure)
        if not derivatives or as_array(derivatives[-1].detach().sum().isfinite()):
            return found
        usable = value.isfinite()[..., None]
        spoiled = [~derivatives[0].isfinite() & usable, *(~d.isfinite() & usable[..., None] for d in derivatives[1:])]
        if not len(rows := positions(spoiled[-1].flatten(1).any(1))):
            return found
        _, *again = self._careful(*(part[rows] for part in inputs))
        if self._shape:  # a looped function's results are as long as the longest
            again = [torch.nn.functional.pad(again[0], (0, 0, 0, value.shape[1] - again[0].shape[1]))]
        mended = (old.index_copy(0, rows, new.to(old)) for old, new in zip(derivatives, again, strict=True))
        return value, *map(torch.where, spoiled, mended, derivatives)

    @functools.cached_property
    def _careful(self) -> Derivative:
        hints = self._hints._replace(mode="loop" if self.looped else "reverse", on_loop=None, small_tangents=True)
        return Derivative(with_strong_zeros(self._fn, keeps_inf=True), self._order, self._shape, self._n, hints)
