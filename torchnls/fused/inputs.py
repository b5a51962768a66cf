"""The memory that a kernel reads in one call."""

from __future__ import annotations

import copy
from array import array
from itertools import chain

from torch import Tensor

from ..problem.leaves import TENSORS
from ..problem.problem import Problem
from ..runtime.errors import Unsupported
from ..runtime.wrappers import addresses_of
from ..trace.record import Recording
from .ir import I64, external
from .kernel_spec import wired

STRIDES = external("strides", I64)  # for each batched tensor: from problem to problem, and within one


def address_of(values: array) -> int:
    return values.buffer_info()[0]


def are_plain(tensors: list[Tensor]) -> bool:
    """Whether a `Wiring` describes their memory."""
    own_type = TENSORS.issuperset(map(type, tensors))
    return own_type and all(map(Tensor.is_contiguous, tensors)) and not any(map(Tensor.is_neg, tensors))


class Inputs:
    """A call's blueprint and memory. The memory stays valid while this object lives."""

    def __init__(self, problem: Problem, recording: Recording, with_cost: bool = False) -> None:
        self.wiring, own = wired(problem, recording, with_cost)
        self.blueprint, names, self.batched, constants, self.numbers, self._strides, _ = self.wiring
        if not TENSORS.issuperset(map(type, own)):
            raise Unsupported("an argument is a tensor subclass")
        self.given = dict(zip(names, (*recording.shared, *own), strict=True))  # the caller's, in their own shapes
        self.tensors = self.given | constants  # by the names of the kernel's buffers
        if not are_plain(own):
            self._lay_out(names[len(recording.shared) :], problem.count)
        self._locate()

    def _lay_out(self, names: tuple[str, ...], count: int) -> None:
        """A batched tensor is read where it lies, if two strides can say where that is."""
        sizes = dict(zip(self.batched, self._strides[::2], strict=True))
        for name in names:
            value = self.tensors[name].resolve_neg()
            self.tensors[name] = value.reshape(count, sizes[name]) if name in sizes else value.contiguous()
        self._strides = array("q", chain.from_iterable(self.tensors[name].stride() for name in self.batched))

    def with_contiguous_rows(self, extra_strides: tuple[int, int]) -> Inputs:
        """For a kernel that reads each problem's data where it lies."""
        twin = copy.copy(self)
        twin.tensors, twin._strides = dict(self.tensors), self._strides + array("q", extra_strides)
        for slot, name in enumerate(self.batched):
            if self._strides[2 * slot + 1] != 1:
                twin.tensors[name] = rows = self.tensors[name].contiguous()
                twin._strides[2 * slot : 2 * slot + 2] = array("q", (rows.shape[1], 1))
        twin._locate()
        return twin

    def _locate(self) -> None:
        self.addresses = {"numbers": address_of(self.numbers), STRIDES.name: address_of(self._strides)}
        self.addresses.update(zip(self.tensors, addresses_of(self.tensors.values()), strict=True))
