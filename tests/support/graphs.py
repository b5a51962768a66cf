"""Small graphs, and the same problems in dense form."""

import torch

import torchnls
from torchnls import SE2, SE3

from .helpers import F64


def between(group):
    return lambda a, b, z: group.log(group.compose(group.inverse(z), group.compose(group.inverse(a), b)))


def ring(group=SE2, count=6, noise=0.1):
    """A start, the two ends of each edge, and noisy measurements."""
    size = 6 if group is SE3 else 3
    truth = group.exp(0.7 * torch.randn(count, size, dtype=F64))
    i = torch.cat([torch.arange(count), torch.arange(count - 2)])
    j = torch.cat([torch.arange(count).roll(-1), torch.arange(2, count)])
    measured = group.compose(group.inverse(truth[i]), truth[j])
    measured = group.retract(measured, noise * torch.randn(len(i), size, dtype=F64))
    return group.retract(truth, 0.1 * torch.randn(count, size, dtype=F64)), i, j, measured


def pose_graph(start, i, j, measured, group=SE2, fixed=(0,), batch_size=None, **options):
    graph = torchnls.Graph(batch_size)
    poses = graph.variables("poses", start, manifold=group, fixed=list(fixed))
    graph.factors(between(group), poses[i], poses[j], measured, **options)
    return graph


def dense(start, i, j, measured, group=SE2, **options):
    """With the first pose fixed."""

    def residual(free):
        poses = torch.cat([start[:1], free])
        return between(group)(poses[i], poses[j], measured)

    return torchnls.least_squares(residual, start[1:], manifold=group, engine="eager", **options)


def seen(camera, point, pixel):
    return camera[:2] + (1 + camera[2]) * point + 0.1 * point.flip(-1) ** 2 - pixel


def bundle(pixels=None, cameras=3, points=12):
    """Every camera sees every point. Priors hold the cameras."""
    generator = torch.Generator().manual_seed(1)
    i, j = torch.cartesian_prod(torch.arange(cameras), torch.arange(points)).unbind(1)
    if pixels is None:
        pixels = torch.randn(points, 2, generator=generator, dtype=F64)[j]
        pixels = pixels + 0.1 * torch.randn(len(i), 2, generator=generator, dtype=F64)
    graph = torchnls.Graph()
    p = graph.variables("points", torch.zeros(points, 2, dtype=F64))
    c = graph.variables("cameras", torch.zeros(cameras, 3, dtype=F64))
    graph.factors(seen, c[i], p[j], pixels)
    graph.factors(lambda a, b: a + 0.5 * b, c[:-1], c[1:])
    graph.factors(lambda camera: camera, c[0])
    return graph, pixels


def dense_bundle(pixels, cameras=3, points=12):
    i, j = torch.cartesian_prod(torch.arange(cameras), torch.arange(points)).unbind(1)

    def residual(x):
        p, c = x["points"], x["cameras"]
        return torch.vmap(seen)(c[i], p[j], pixels), c[:-1] + 0.5 * c[1:], c[0]

    start = {"points": torch.zeros(points, 2, dtype=F64), "cameras": torch.zeros(cameras, 3, dtype=F64)}
    return torchnls.least_squares(residual, start, engine="eager")
