"""No operator of torch's own table gives a wrong answer, covariance or gradient."""

import warnings

import pytest
import torch

from torchnls import least_squares

from ..support import operator_table as table

PARTS = 8


def faults_of(unmasked, x0, y, masked):
    """What is wrong, and how many comparisons finite differences have confirmed the reference for."""
    counts = torch.arange(y.shape[1]) != (0 if masked else -1)  # a mask gives the operator a cotangent of zero
    options = {"in_dims": 0, "engine": "eager", "max_iter": 12, "mask": counts if masked else None}

    def residual(x, data):
        return unmasked(x, data) * counts

    try:
        solution = least_squares(unmasked, x0, y.requires_grad_(), **options)
    except ValueError as error:
        if "random numbers" in str(error) or "writes in place" in str(error):
            return [], 0
        raise
    covariance = solution.covariance().detach()
    try:
        (to_y,) = torch.autograd.grad(solution.x.sum(), y)
    except RuntimeError:
        to_y = torch.full_like(y, torch.nan)  # which is wrong only if there is a right one
    faults, compared = [], 0
    for k, (x, data) in enumerate(zip(solution.x.detach(), y.detach(), strict=True)):
        slope, spread, dx = table.reference(residual, x, data)
        if slope is None:
            continue
        pairs = {"covariance": (covariance[k], spread)} | ({} if dx is None else {"gradient": (to_y[k], dx.sum(0))})
        faults += [f"{name} {k}" for name, (a, b) in pairs.items() if not (a - b).norm() <= 1e-6 * b.norm()]
        faults += [f"answer {k}"] * bool(slope.norm() > 1e-5 and (solution.success[k] or not masked))
        compared += len(pairs)
    return faults, compared


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("part", range(PARTS))
def test_each_operator_in_a_batch_of_three(part):
    wrong, covered = {}, set()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of deprecated operators, and of the loop
        operators = table.operators()[part::PARTS]
        for op in operators:
            for number, function in enumerate(table.functions(op, 2)):
                problem = table.posed(function)
                if problem and table.reference(problem[0], problem[1][1], problem[2][1])[0] is not None:
                    faults, compared = faults_of(*problem, masked=number == 1)
                    wrong |= {(op.full_name, number): faults} if faults else {}
                    covered |= {op.full_name} if compared else set()
    assert not wrong
    assert len(covered) > 0.75 * len(operators)
