"""The format of "Bundle Adjustment in the Large"."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.groups import SO3
from ..graph.graph import Graph
from .text import Text


class Bundle(Graph):
    """The variables `"cameras"` and `"points"`, and the reprojection error of each observation.

    Args:
        cameras: `(C, 9)`: a rotation vector, a translation, the focal length, and two radial distortions.
        points: `(P, 3)`.
        pairs: `(N, 2)`: the camera and the point of each observation.
        pixels: `(N, 2)`: where it was seen.
        loss: As in `Graph.factors`.

    All but `loss` are attributes too; the first two are then `Variables`. Nothing is fixed.
    """

    _built_from = ("cameras", "points", "pairs", "pixels")

    def __init__(self, cameras: Any, points: Any, pairs: Any, pixels: Any, *, loss: Any = None) -> None:
        super().__init__()
        self.cameras, self.points = self.variables("cameras", cameras), self.variables("points", points)
        self.pairs, self.pixels = torch.as_tensor(pairs), torch.as_tensor(pixels)
        self.factors(
            self.reprojection, self.cameras[self.pairs[:, 0]], self.points[self.pairs[:, 1]], self.pixels, loss=loss
        )

    @staticmethod
    def reprojection(camera: Tensor, point: Tensor, pixel: Tensor) -> Tensor:
        """The residual. Leading axes broadcast."""
        turn, shift, focal, first, second = camera.split([3, 3, 1, 1, 1], -1)
        seen = SO3.act(SO3.exp(turn), point) + shift
        plane = -seen[..., :2] / seen[..., 2:]
        squared = plane.square().sum(-1, keepdim=True)
        return focal * (1 + squared * (first + second * squared)) * plane - pixel


def read_bal(path: Any, *, loss: Any = None, dtype: torch.dtype = torch.float64, device: Any = None) -> Bundle:
    """Read a BAL file, which may be compressed with gzip or bzip2."""
    text = Text(path)
    head, *lines = text.lines
    counts = text.integers([head]).tolist()
    if len(counts) != 3 or min(counts) < 1:
        raise text.error(head, "the first line needs three positive counts: cameras, points and observations.")
    cameras, points, count = counts
    if count > len(lines):
        raise text.error(
            head, f"{count} observations are announced, but only {len(lines)} lines follow. Is the file truncated?"
        )
    observations, rest = lines[:count], lines[count:]
    for k, line in enumerate(observations):
        if len(line.words) != 4:
            raise text.error(
                line,
                f"observation {k + 1} of {count} needs 4 numbers (camera, point, u, v), and has {len(line.words)}. "
                f"Is the line truncated, or the count in line {head.number} wrong?",
            )
    pairs = text.integers(observations, slice(2)).reshape(-1, 2)
    for k, side in np.argwhere((pairs < 0) | (pairs >= counts[:2]))[:1]:
        name = ("camera", "point")[side]
        raise text.error(observations[k], f"{name} {pairs[k, side]} is missing: there are {counts[side]}, from 0.")
    values, wanted = text.numbers(rest), 9 * cameras + 3 * points
    if len(values) != wanted:
        raise text.error(
            text.lines[-1],
            f"{len(values)} numbers follow the observations, but the {cameras} cameras and {points} points of line "
            f"{head.number} need {wanted}.{' Is the file truncated?' * (len(values) < wanted)}",
        )
    arrays = (
        values[: 9 * cameras].reshape(-1, 9),
        values[9 * cameras :].reshape(-1, 3),
        text.numbers(observations, slice(2, 4)).reshape(-1, 2),
    )
    starts, places, pixels = (torch.as_tensor(array, dtype=dtype, device=device) for array in arrays)
    return Bundle(starts, places, torch.from_numpy(pairs), pixels, loss=loss)
