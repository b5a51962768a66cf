"""`linear_least_squares` and `nullspace_projector`."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch

from torchnls import least_squares, linear_least_squares, nullspace_projector

from ..support.helpers import F64, check_gradients, close, gradient, tensor


def randn(*shape):
    return torch.randn(shape, dtype=F64)


@pytest.mark.parametrize(("m", "n", "rank"), [(8, 3, 3), (3, 8, 3), (6, 5, 2), (4, 4, 0), (0, 2, 0)])
def test_the_shortest_solution(dtype, m, n, rank):
    a, b = randn(7, m, rank) @ randn(7, rank, n) * (torch.rand(n) + 0.2), randn(7, m)
    expected = [np.linalg.lstsq(*pair, rcond=1e-10)[0] for pair in zip(a.numpy(), b.numpy(), strict=True)]
    close(linear_least_squares(a.to(dtype), b.to(dtype)), np.array(expected), 1e-10 if dtype == F64 else 1e-3)


@pytest.mark.parametrize("m", [8, 2, 1])
def test_constraints_that_may_repeat(dtype, m):
    a, b, c, h = randn(m, 5), randn(4, m), randn(2, 5), randn(2)
    particular, free = torch.linalg.pinv(c) @ h, torch.from_numpy(scipy.linalg.null_space(c))
    expected = particular + (b - a @ particular) @ (free @ torch.linalg.pinv(a @ free)).T
    twice = [0, 1, 0]
    found = linear_least_squares(*(value.to(dtype) for value in (a[None], b, c[twice], h[twice])))
    close(found, expected, 1e-10 if dtype == F64 else 1e-3)


def test_units_do_not_matter():
    a, b, c, units = randn(6, 3), randn(6), randn(1, 3), tensor(1e9, 1, 1e-9)
    close(linear_least_squares(a * units, b) * units, torch.linalg.pinv(a) @ b)
    close(
        linear_least_squares(a * units, b, 1e-12 * c * units, [1e-12]) * units,
        linear_least_squares(a, b, c, [1]),
    )


def test_shapes_lists_and_several_right_sides():
    a, b = randn(2, 1, 6, 3), randn(1, 4, 6, 5)
    close(linear_least_squares(a, b), torch.linalg.pinv(a) @ b)
    close(linear_least_squares(a[0, 0], b[0, :, :, 0]), b[0, :, :, 0] @ torch.linalg.pinv(a[0, 0]).T)
    close(linear_least_squares(a, b, torch.ones(1, 3)).sum(-2), 0)
    close(linear_least_squares([[1, 1]], np.array([2.0])), [1, 1])
    close(linear_least_squares(torch.eye(3), torch.ones(3), torch.ones(1, 3), [0]), 0, 1e-6)
    assert linear_least_squares(a[:0], b).shape == (0, 4, 3, 5)


def test_gradients_at_any_rank():
    def solve(left, right, b, c, h):
        a = left @ right
        return (
            linear_least_squares(a, b),
            linear_least_squares(a, b, c, h),
            linear_least_squares(left, b),
            nullspace_projector(a),
        )

    check_gradients(solve, randn(2, 5, 2), randn(2, 4), randn(2, 5), randn(1, 4), randn(1))
    check_gradients(linear_least_squares, tensor([1, 0, 0], [0, 2, 0]), randn(2))
    check_gradients(linear_least_squares, randn(5, 3), randn(5), randn(1, 3), randn(1), second=True)


def test_a_nan_problem_spares_the_others():
    a, b = randn(4, 2).requires_grad_(), randn(3, 4)
    b[1, 0] = math.nan
    x, alone = linear_least_squares(a, b), linear_least_squares(a, b[::2])
    assert x[1].isnan().all()
    close(gradient(x, a)[0], gradient(alone, a)[0])


def test_the_projector():
    a = randn(3, 2, 5)[:, [0, 1, 0]]
    for matrix, found in zip(a, nullspace_projector(a * tensor(1e-6, 1e6, 1)[:, None]), strict=True):
        basis = scipy.linalg.null_space(matrix)
        close(found, basis @ basis.T)
    close(nullspace_projector(tensor([1, 2, 3], [math.sin(math.pi), 0, 0])).trace(), 2)
    close(nullspace_projector(torch.zeros(2, 3)), torch.eye(3))
    solution = least_squares(
        lambda x, a: (a @ x, nullspace_projector(a) @ (x - 1)), torch.zeros(5), a, in_dims=(None, 0)
    )
    close(solution.x, nullspace_projector(a).sum(2))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((randn(4, 2), randn(3)), r"A \(4, 2\), b \(3,\)"),
        ((randn(4), randn(4)), "A must be"),
        ((randn(2, 4, 2), randn(3, 4)), "do not broadcast"),
        ((randn(4, 2), randn(4), randn(1, 3), randn(1)), "C must be"),
        ((randn(4, 2), randn(4), None, randn(1)), "without C"),
        ((randn(4, 2), randn(4), torch.ones(2, 2), tensor([1, 1], [1, 2])), r"no solution for problem \[1\]"),
        ((randn(4, 2) * 1j, randn(4)), "A must be a real"),
    ],
)
def test_wrong_calls(inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        linear_least_squares(*inputs)
