"""Checks that end in a crash or a hang if they fail. `test_safety.py` runs this file."""

import ctypes
import mmap
import os

import torch

import torchnls

PAGE = mmap.PAGESIZE


def fenced(values, at_end):
    """A copy that starts right after, or ends right before, a page that may not be touched."""
    size = values.numel() * values.element_size()
    room = -(-size // PAGE) * PAGE
    memory = mmap.mmap(-1, room + 2 * PAGE)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    for page in (start, start + PAGE + room):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(page), ctypes.c_size_t(PAGE), 0) == 0
    flat = torch.frombuffer(memory, dtype=values.dtype, count=values.numel(), offset=PAGE + (room - size) * at_end)
    return flat.view(values.shape).copy_(values)


def residual(p, points, index, t, table):
    return p[0] * torch.exp(-p[1] * t) + table[index] * points[:, 1] - points[:, 0] - points[:, 2].flip(0)


def fit(p0, points, index, t, table, mask):
    inputs = [value.requires_grad_() for value in (points, t, table)]
    options = {"in_dims": (0, 0, 0, None, None), "mask": mask, "engine": "fused"}
    solution = torchnls.least_squares(residual, p0, points, index, t, table, **options)
    return solution.status, solution.x.detach(), *torch.autograd.grad(solution.x[solution.success].sum(), inputs)


def check_memory(count, size):
    t, table = torch.linspace(0, 3, size), 0.01 * torch.randn(5)
    points, index = 0.01 * torch.randn(count, size, 3), torch.randint(-5, 5, (count, size))
    points[..., 0] += 2 * torch.exp(-t)
    index[1:2, 0], index[2:3, -1] = 10**12, -6
    inputs = [torch.ones(count, 2), points, index, t, table, torch.ones(count, size, dtype=torch.bool)]
    expected = fit(*(value.clone() for value in inputs))
    assert (expected[0] != 0).nonzero().flatten().tolist() == [1, 2][: count - 1]
    for at_end in (False, True):
        plain = [fenced(value, at_end) for value in inputs]
        strided = [fenced(value.transpose(0, -1), at_end).transpose(0, -1) for value in inputs]
        expanded = [
            fenced(inputs[0][:1, :1], at_end).expand(count, 2),
            *plain[1:5],
            fenced(inputs[5][0, :1], at_end).expand(count, size),
        ]
        for variant in (plain, strided, expanded):
            assert all(map(torch.equal, fit(*variant), expected))


def logarithms(y):
    return torchnls.least_squares(lambda x, y: x.exp() - y, [3.0], y, in_dims=(None, 0), engine="fused").x


def check_fork():
    y = torch.rand(8000, 2) + 1
    expected = logarithms(y).numpy()
    if os.fork() == 0:
        os._exit(0 if (logarithms(y).numpy() == expected).all() else 1)
    assert os.wait()[1] == 0


def check_workers():
    y = torch.rand(64, 3) + 1  # of another shape, so that the workers compile it
    loader = torch.utils.data.DataLoader(y, 16, num_workers=2, collate_fn=lambda rows: logarithms(torch.stack(rows)))
    assert torch.equal(torch.cat(list(loader)), logarithms(y))


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(2)
    check_fork()
    check_workers()
    for count, size in ((1, 7), (13, 7), (3, 20_003)):
        check_memory(count, size)
