"""2-D Gaussian spots: 7×7 pixels, 5 parameters, Poisson noise, float32."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

GRID = tuple(np.mgrid[:7, :7].astype(np.float32))


def model(xp: ModuleType) -> Callable[..., Any]:
    """The grid may be passed too, so that it takes the dtype of the other arguments."""
    grid = [xp.asarray(axis) for axis in GRID]

    def residual(p: Any, image: Any, rows: Any = grid[0], columns: Any = grid[1]) -> Any:
        return p[0] * xp.exp(-((columns - p[1]) ** 2 + (rows - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4] - image

    return residual


def jacobian(p: np.ndarray, image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    dx, dy = columns.ravel() - p[1], rows.ravel() - p[2]
    squared = dx * dx + dy * dy
    shape = np.exp(-squared / (2 * p[3] ** 2))
    slope = p[0] / p[3] ** 2 * shape
    return np.array([shape, slope * dx, slope * dy, slope * squared / p[3], np.ones(49)]).T


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts and images. Made in parts, so that the peak memory is that of the result."""
    rng = np.random.default_rng(0)
    start, images = np.empty((count, 5), np.float32), np.empty((count, 7, 7), np.float32)
    for first in range(0, count, 2000):
        part = images[first : first + 2000]
        truth = rng.uniform([100, 2.5, 2.5, 1.0, 5], [500, 3.5, 3.5, 1.5, 15], (len(part), 5))
        part[:] = rng.poisson(model(np)(truth.T[..., None, None], 0))
    start[:] = 0, 3, 3, 1.25, 0
    start[:, 4] = images.min((1, 2))
    start[:, 0] = images.max((1, 2)) - start[:, 4]
    return start, images
