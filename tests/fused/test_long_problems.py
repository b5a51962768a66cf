"""Problems with so many residuals that the fused engine spreads each over the lanes and the threads."""

from unittest import mock

import pytest
import torch

from torchnls import History, Huber, Status, least_squares
from torchnls.fused.llvm.sub_batches import SlicedSubBatch

from ..support.helpers import F32, F64, close, tensor


@pytest.fixture(autouse=True)
def _sliced():
    with mock.patch.object(SlicedSubBatch, "_iterate", autospec=True, side_effect=SlicedSubBatch._iterate) as iterate:
        yield
    assert iterate.called


def wave(p, y, t):
    return p[0] * torch.exp(-p[1] * t) * torch.sin(p[2] * t) - y


def waves(count, size, dtype=F64):
    t = torch.linspace(0, 3, size, dtype=dtype)
    y = wave((1 + 0.2 * torch.rand(3, count, 1, dtype=dtype)), 0, t) + 0.1 * torch.randn(count, size, dtype=dtype)
    return torch.ones(3, dtype=dtype), y, t


def both(*inputs, **options):
    fused, eager = (least_squares(*inputs, engine=engine, **options) for engine in ("fused", "eager"))
    assert fused.status.tolist() == eager.status.tolist()
    close(fused.x, eager.x, 1e-8)
    close(fused.cost.nan_to_num(), eager.cost.nan_to_num())
    return fused


def test_every_row_counts_once_whatever_its_place_in_memory():
    """Lengths that fill no vector, strides, a reversed axis, indices, a mask, and a few rows of another kind."""
    points, table = torch.randn(2, 5003, 3, dtype=F64), torch.randn(7, dtype=F64)
    index, wide = torch.randint(7, (5003,)), torch.randn(5003, 9, 2, dtype=F64).permute(2, 0, 1)
    mask = torch.rand(2, 5003) < 0.9

    def residual(p, points, wide):
        ramp = torch.arange(5003, dtype=F64) / 5003
        plane = (points @ p).tanh() - wide[:, 4].flip(0) * ramp + table[index] - points[0, 1]
        return plane, (p * points[:4001]).sin() - 0.3, p - 1

    options = {"in_dims": (None, 0, 0), "mask": (mask, None, None), "loss": Huber(1.0)}
    assert both(residual, tensor(0, 0, 0), points, wide, **options).success.all()


def test_an_image_with_bounds_of_its_own_beside_a_bad_neighbour():
    rows, columns = torch.linspace(-1, 1, 170, dtype=F64)[:, None], torch.linspace(-1, 1, 131, dtype=F64)

    def residual(p, image):
        return p[0] * torch.exp(-((rows - p[1]) ** 2) - (columns - p[2]) ** 2) - image / image[0].mean()

    images = 1 + residual(tensor(2, 0.2, -0.3), torch.ones(1, dtype=F64)) + 0.01 * torch.randn(3, 170, 131)
    images[1, 169, 130] = torch.nan
    upper = tensor([9, 9, 9], [9, 9, 9], [9, 0.1, 9])
    solution = both(residual, tensor(1, 0, 0), images, in_dims=(None, 0), bounds=(None, upper))
    assert solution.status[1] == Status.NON_FINITE and solution.x[2, 1] == 0.1


def test_a_fit_beyond_the_normal_equations():
    design = torch.linspace(1, 2, 20_001, dtype=F64)[:, None] ** torch.arange(9)
    y = design.sum(1) + 1e-6 * torch.randn(20_001, dtype=F64)
    solution = least_squares(lambda x: design @ x - y, torch.zeros(9, dtype=F64), engine="fused")
    assert solution.success
    close(solution.x, torch.linalg.lstsq(design, y[:, None], driver="gels").solution[:, 0], 1e-6)


def test_answers_do_not_depend_on_threads_or_neighbours():
    p0, y, t = waves(3, 50_001, F32)

    def fit(rows, threads):
        torch.set_num_threads(threads)
        return least_squares(wave, p0, y[rows], t, in_dims=(None, 0, None)).x

    expected = fit([0, 1, 2], 1)
    assert torch.equal(fit([2, 0, 1], 3), expected[[2, 0, 1]]) and torch.equal(fit([1], 2), expected[[1]])


def test_callbacks_and_gradients():
    p0, y, t = waves(1, 20_000)
    y.requires_grad_()
    histories, gradients = (History(), History()), []
    for engine, history in zip(("fused", "eager"), histories, strict=True):
        solution = least_squares(wave, p0, y[0], t, engine=engine, callback=history)
        gradients += torch.autograd.grad(solution.x.sum(), y)
    close(*gradients)
    close(histories[0].cost[:3], histories[1].cost[:3])
