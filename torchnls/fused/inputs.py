"""The memory that a kernel reads in one call."""

from __future__ import annotations

import copy
from array import array
from itertools import chain

from ..problem.leaves import TENSORS
from ..problem.problem import Problem
from ..runtime.errors import Unsupported
from ..runtime.wrappers import addresses_of, is_lazy
from ..trace.plan import are_addressable, own_tensors
from ..trace.record import Recording
from .ir import I64, external
from .kernel_spec import bind_arguments

STRIDES = external("strides", I64)  # for each batched tensor: from problem to problem, and within one


def address_of(values: array) -> int:
    return values.buffer_info()[0]


class Inputs:
    """A call's kernel spec and memory. The memory stays valid while this object lives."""

    def __init__(self, problem: Problem, recording: Recording, with_cost: bool = False) -> None:
        self.binding, own = bind_arguments(problem, recording, with_cost), own_tensors(problem, with_cost)
        self.kernel_spec, names, self.batched, constants, self.numbers, self._strides = self.binding
        if not TENSORS.issuperset(map(type, own)):
            raise Unsupported("an argument is a tensor subclass")
        self.given = dict(zip(names, (*recording.shared, *own), strict=True))  # the caller's, in their own shapes
        self.tensors = self.given | constants  # by the names of the kernel's buffers
        self.plain = are_addressable(own)
        if not self.plain:
            self._lay_out(names[len(recording.shared) :], problem.count)
        self._locate()

    def _lay_out(self, names: tuple[str, ...], count: int) -> None:
        """A batched tensor is read where it lies, if two strides can say where that is."""
        sizes = dict(zip(self.batched, self._strides[::2], strict=True))
        for name in names:
            value = self.tensors[name]
            value = value.clone() if is_lazy(value) else value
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
