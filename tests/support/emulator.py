"""Run what Triton's compiler makes of a kernel on the CPU, which its interpreter says nothing about.

That is LLVM IR for one thread. The few instructions that only a GPU has are replaced, and the threads run one after
another. A vote of the warp gives the thread's own value, which may change what is skipped but no result.
"""

import ctypes
import re
import struct

import llvmlite.binding as llvm
import numpy as np

from torchnls.fused.llvm.jit import lanes_for
from torchnls.fused.triton.emit import LANES

CALL = r"(?:tail )?call (?:noundef |range\([^)]*\) )*"
LITERAL = re.compile(r"(?<= )(f0x[0-9A-F]+|[+-](inf|qnan)|-?\d+\.\d+(e[+-]\d+)?)")
REWRITES = [
    (r"^(target |attributes |!|source_filename|declare .*nvvm).*$", ""),
    (r"(, !\w+(\.\w+)* !\d+| !dbg !\d+| #\d+| addrspace\(1\)|ptx_kernel )", ""),
    (r"^.*$", lambda line: LITERAL.sub(lambda number: _in_hex(number[0], "float" in line[0]), line[0])),
    (CALL + r'i16 asm sideeffect "[^"]*ld.global.b8[^"]*", "[^"]*"\((ptr [^,)]*).*', r"call i16 @byte(\1)"),
    (CALL + r'(i\d+) asm sideeffect "[^"]*ld.global[^"]*", "[^"]*"\((ptr [^,)]*).*', r"load \1, \2"),
    (CALL + r'void asm sideeffect "[^"]*st.global[^"]*", "[^"]*"\((.*?), (ptr [^,)]*).*', r"store \1, \2"),
    (CALL + r"i32 @llvm.nvvm.read.ptx.sreg.(tid|ctaid).x\(\)", r"load i32, ptr @\1"),
    (CALL + r"i32 @llvm.nvvm.redux.sync.max\((i32 [^,]*),.*", r"add \1, 0"),
    (CALL + r"(\w+) @llvm.nvvm.div.rn.\w\(\w+ ([^,]*), \w+ ([^)]*)\)", r"fdiv \1 \2, \3"),
    (CALL + r"(\w+) @llvm.nvvm.sqrt.rn.(\w)", lambda m: f"call {m[1]} @llvm.sqrt.f{32 if m[2] == 'f' else 64}"),
    (CALL + r"void @llvm.nvvm.bar.*", ""),
]
SUPPORT = """
@tid = global i32 0
@ctaid = global i32 0
define i16 @byte(ptr %at) {
  %narrow = load i8, ptr %at
  %wide = zext i8 %narrow to i16
  ret i16 %wide
}
"""


def _in_hex(literal, single):
    """Triton's LLVM may be newer than llvmlite's, which reads only this form."""
    if literal.startswith("f0x"):
        (value,) = struct.unpack(">f" if len(literal) == 11 else ">d", bytes.fromhex(literal[3:]))
    else:
        value = float(literal.replace("qnan", "nan"))
    return "0x" + struct.pack(">d", np.float32(value) if single else value).hex()


def emulated(call):
    """For `Kernel.__call__`, of which it replaces only the launch."""

    def replaced(kernel, memory, count, programs, device):
        kernel._launcher = {(programs,): lambda *arguments, **_: _launch(kernel, arguments, count, programs)}
        call(kernel, memory, count, programs, device)

    return replaced


def _launch(kernel, arguments, count, programs):
    text = kernel.compiled_for(80).asm["llir"]
    for pattern, replacement in REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    lanes_for("f32")  # which sets LLVM up
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), opt=0, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text + SUPPORT), machine)
    engine.finalize_object()
    thread, program = (ctypes.c_int32.from_address(engine.get_global_value_address(n)) for n in ("tid", "ctaid"))
    pointers = [ctypes.c_void_p(value.data_ptr()) for value in arguments] + [None, None]  # Triton adds two
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(engine.get_function_address("kernel"))
    assert programs * LANES >= count
    for position in range(count):
        program.value, thread.value = divmod(position, LANES)
        function(*pointers)
