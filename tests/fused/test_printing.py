"""The compiler's stages can be printed."""

import pytest
import torch

from torchnls import least_squares
from torchnls.fused import ir
from torchnls.fused.printing import format_program
from torchnls.fused.program import Program


def test_a_program():
    program, data = Program(), ir.external("data", ir.F64)
    k = ir.variable("rows", 0, 3)
    program.write(ir.external("out", ir.F64), 0, ir.reduce("sum", [k], ir.load(data, k) * 1) / 2)
    assert format_program(program.body).splitlines() == [
        "kernel:",
        "  total.0[0] = 0.0",
        "  for %1 in range(0, 3):",
        "    %2: f64 = total.0[0]",
        "    %3: f64 = data[%1]",
        "    %4: f64 = add(%3, %2)",
        "    total.0[0] = %4",
        "  %5: f64 = total.0[0]",
        "  %6: f64 = div(%5, 2.0)",
        "  out[0] = %6",
    ]


def test_each_stage_of_a_solve(monkeypatch, capsys):
    monkeypatch.setenv("TORCHNLS_DUMP", "tape, program,llvm")
    y = torch.full((13,), 0.3)
    assert least_squares(lambda x: torch.erfc(x[1:]) * x[0] - y, torch.ones(14), max_iter=1).engine == "fused"
    tape, program, llvm = (part.split("\n", 1)[1] for part in capsys.readouterr().err.split("--- ")[1:4])
    assert tape.splitlines()[:2] == [
        "inputs (s0: float32[14])",
        "s1: float32[13] = aten.erfc.default(self=s0@1[1]: float32[13])",
    ]
    assert "= erfc(%" in program and "[status] = %" in program
    assert "define internal void @kernel" in llvm


def test_a_stage_that_does_not_exist_is_named(monkeypatch):
    monkeypatch.setenv("TORCHNLS_DUMP", "ir")
    with pytest.warns(UserWarning, match="names ir; the stages are tape, program"):
        least_squares(lambda x: torch.erfc(x).cosh() - 1.2, torch.ones(7))
