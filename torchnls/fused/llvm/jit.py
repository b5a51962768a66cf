"""Turn LLVM IR into a function that runs on this machine's CPU."""

from __future__ import annotations

import ctypes
import functools
import weakref
from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from ..inputs import address_of
from ..ir import F32
from ..printing import dump, format_program
from ..statements import Statement
from .emit import ENTRY, GAP, emit
from .tasks import PLACES, Team
from .threads import run_on_threads

_TEAM: Any = ctypes.c_int64 * len(PLACES)
_MOST_SPARE_BYTES = 2**18


class _Host(NamedTuple):
    cpu: str
    features: str
    vector_bytes: int


@functools.cache
def _host() -> _Host:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system
        return _Host(llvm.get_host_cpu_name(), "", 16)
    vector_bytes = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
    return _Host(llvm.get_host_cpu_name(), features.flatten(), vector_bytes)


def lanes_for(dtype: str) -> int:
    return _host().vector_bytes // (4 if dtype == F32 else 8)


class Native:
    """A compiled program. Several threads may run it at once."""

    def __init__(self, body: list[Statement], lanes: int, name: str = "a kernel") -> None:
        dump("program", lambda: format_program(body), name)
        assembly = emit(body, lanes)
        dump("llvm", lambda: assembly.text, name)
        self.externals, self.scratch_bytes = assembly.externals[1:], assembly.scratch_bytes
        host = _host()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=host.cpu, features=host.features, opt=2, jit=True
        )
        # A context of its own, so that all of LLVM's memory goes when this object does. It must go last, and the
        # garbage collector keeps no order.
        parts = ExitStack()
        weakref.finalize(self, parts.close).atexit = False
        module = parts.enter_context(llvm.parse_assembly(assembly.text, parts.enter_context(llvm.create_context())))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        _optimise(module, machine)
        engine = parts.enter_context(llvm.create_mcjit_compiler(module, machine))
        engine.finalize_object()
        self.function = engine.get_function_address(ENTRY)

    def __call__(self, addresses: Mapping[str, int], team: Team = Team()) -> None:  # noqa: B008
        """Run with each external buffer at the address that its name maps to. Scratch memory starts as zeros."""
        Launch(self, addresses, (), team)(())


class Launch:
    """A run that lacks only the addresses of the buffers `names`. It may be made again, by several threads at once."""

    def __init__(
        self, native: Native, addresses: Mapping[str, int], names: Sequence[str], team: Team, keep: Any = None
    ) -> None:
        """`keep` owns the memory at the other addresses."""
        self._native, self._team, self._keep = native, team, keep
        places = {name: place for place, name in enumerate(native.externals, 1)}
        self._table = [0, *(0 if name in names else addresses[name] for name in native.externals), 0]
        self._places = [places.get(name, -1) for name in names]  # the last takes those that the kernel does not use
        self._size = GAP + team.threads * native.scratch_bytes
        self._spare: list[tuple[Any, array, int]] = []

    def _memory(self) -> tuple[Any, array, int]:
        shared, table = _TEAM.from_buffer(np.empty(self._size, np.uint8)), array("Q", self._table)
        table[0] = ctypes.addressof(shared)
        return shared, table, address_of(table)

    def __call__(self, addresses: Iterable[int]) -> bool:
        """Returns whether the kernel has raised its alarm."""
        try:
            shared, table, argument = memory = self._spare.pop()
        except IndexError:
            shared, table, argument = memory = self._memory()
        for place, address in zip(self._places, addresses, strict=True):
            table[place] = address
        shared[:], function, threads = self._team, self._native.function, self._team.threads
        run_on_threads(function, argument, threads)
        while shared[PLACES.paused]:
            shared[PLACES.paused], shared[PLACES.joined], shared[PLACES.resumed] = 0, 0, 1
            run_on_threads(function, argument, threads)
        alarmed = bool(shared[PLACES.alarmed])
        if self._size <= _MOST_SPARE_BYTES:
            self._spare.append(memory)
        return alarmed


def _optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    """The code arrives vectorised, shared and hoisted, so a few passes do what -O2 would, much sooner."""
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.add_new_gvn_pass()
    passes.run(module, builder)
