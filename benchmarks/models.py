"""The workloads of `benchmarks.workloads`. Each is simulated in float64, from a fixed seed."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from . import spot_model
from .harness import Workload

Residual = Callable[..., Any]


def spots(count: int = 20_000) -> Workload:
    start, images = spot_model.simulate(count)
    return Workload(spot_model.model, start, (images,), spot_model.GRID, spot_model.jacobian)


def diffusion_tensor(count: int = 20_000) -> Workload:
    """S₀ exp(−b gᵀDg) for 64 directions and 4 unweighted images: 7 parameters."""
    rng = np.random.default_rng(0)
    g = rng.normal(size=(68, 3))
    gx, gy, gz = (g / np.linalg.norm(g, axis=1, keepdims=True) * (np.arange(68) >= 4)[:, None]).T
    design = np.stack([gx * gx, gy * gy, gz * gz, 2 * gx * gy, 2 * gx * gz, 2 * gy * gz], 1)
    truth = rng.uniform([0.5, 0.5, 0.5, 0.5, -0.2, -0.2, -0.2], [1.5, 1.7, 1.2, 1.2, 0.2, 0.2, 0.2], (count, 7))
    signal = truth[:, :1] * np.exp(-truth[:, 1:] @ design.T) + 0.02 * rng.normal(size=(count, 68))
    start = np.tile([1.0, 1, 1, 1, 0, 0, 0], (count, 1))
    start[:, 0] = signal[:, :4].mean(1)

    def model(xp: ModuleType) -> Residual:
        return lambda p, signal, design: p[0] * xp.exp(-(design @ p[1:])) - signal

    return Workload(model, start, (signal,), (design,))


def bi_exponential(count: int = 20_000) -> Workload:
    """Two decays on 32 times. The slow rate ends on a bound in about a fifth of the problems."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 32)
    truth = rng.uniform([0.8, 3, 0.8, 0.25], [1.5, 6, 1.5, 0.65], (count, 4))

    def model(xp: ModuleType) -> Residual:
        return lambda p, y, t: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t) - y

    y = model(np)(truth.T[..., None], 0, t) + 0.01 * rng.normal(size=(count, 32))
    bounds = np.array([0, 1.5, 0, 0.3]), np.array([3, 10, 3, 0.6])
    return Workload(model, np.tile([1, 4, 1, 0.45], (count, 1)), (y,), (t,), bounds=bounds)


def inverse_kinematics(count: int = 20_000) -> Workload:
    """The position and two axes of the hand of a 7-joint arm, with a weak pull toward the last posture."""
    links = (0.34, 0.0, 0.4, 0.0, 0.4, 0.0, 0.126)

    def hand(xp: ModuleType, angles: Any, axes: Any) -> Any:
        (x, y, z), position = axes, 0
        for joint, (c, s) in enumerate(zip(xp.cos(angles), xp.sin(angles), strict=True)):
            position = position + links[joint] * z if links[joint] else position
            x, y, z = (c * x - s * z, y, s * x + c * z) if joint % 2 else (c * x + s * y, c * y - s * x, z)
        return xp.concatenate([position, x, z])

    def model(xp: ModuleType) -> Residual:
        return lambda q, goal, last, base: xp.concatenate([hand(xp, q, base) - goal, 0.1 * (q - last)])

    rng = np.random.default_rng(0)
    last = np.array([0, 0.8, 0, -1.2, 0, 0.8, 0]) + rng.uniform(-0.4, 0.4, (count, 7))
    goals = hand(np, (last + rng.uniform(-0.3, 0.3, (count, 7))).T, np.eye(3)[..., None]).T
    return Workload(model, last, (np.ascontiguousarray(goals), last), (np.eye(3),))


def three_points(count: int = 100_000) -> Workload:
    """A decay with 2 parameters."""
    rng = np.random.default_rng(0)
    t = np.array([0.0, 1.0, 2.0])

    def model(xp: ModuleType) -> Residual:
        return lambda p, y, t: p[0] * xp.exp(-p[1] * t) - y

    y = model(np)(rng.uniform([1, 0.3], [2, 1], (count, 2)).T[..., None], 0, t) + 0.02 * rng.normal(size=(count, 3))
    return Workload(model, np.tile([1.5, 0.6], (count, 1)), (y,), (t,), noise=0.02**2 / 2)


def spectrum(count: int = 1_000) -> Workload:
    """Six Gaussian peaks on a sloping line, at 500 points: 20 parameters."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 7, 500)

    def model(xp: ModuleType) -> Residual:
        def residual(p: Any, y: Any, t: Any) -> Any:
            height, centre, width = p[:6], p[6:12], p[12:18]
            return (height * xp.exp(-0.5 * ((t[:, None] - centre) / width) ** 2)).sum(1) + p[18] + p[19] * t - y

        return residual

    start = np.tile([*[1.5] * 6, *range(1, 7), *[0.2] * 6, 0.3, 0], (count, 1))
    truth = start + rng.uniform(-1, 1, (count, 20)) * np.array([*[0.5] * 6, *[0.08] * 6, *[0.04] * 6, 0.2, 0.02])
    y = np.array([model(np)(p, 0, t) for p in truth]) + 0.02 * rng.normal(size=(count, 500))
    return Workload(model, start, (y,), (t,))


def long_signal(size: int = 1_000_000) -> Workload:
    """One damped oscillation, with 5 parameters."""
    t = np.linspace(0, 5, size)

    def model(xp: ModuleType) -> Residual:
        return lambda p, y, t: p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3]) + p[4] - y

    def jacobian(p: np.ndarray, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        envelope, phase = np.exp(-p[1] * t), p[2] * t + p[3]
        sine, cosine = envelope * np.sin(phase), p[0] * envelope * np.cos(phase)
        return np.array([sine, -p[0] * t * sine, t * cosine, cosine, np.ones_like(t)]).T

    y = model(np)([2, 0.5, 3, 0.3, 0.1], 0, t) + 0.1 * np.random.default_rng(0).normal(size=size)
    return Workload(model, np.array([[1.5, 0.7, 2.8, 0.0, 0.0]]), (y[None],), (t,), jacobian)


def camera_poses(count: int = 256, points: int = 32) -> Workload:
    """A rotation vector and a translation, from points and their pixels."""

    def model(xp: ModuleType) -> Residual:
        cross = xp.linalg.cross

        def residual(p: Any, points: Any, pixels: Any) -> Any:
            angle = xp.sqrt((p[:3] * p[:3]).sum() + 1e-30)
            axis = xp.broadcast_to(p[:3] / angle, points.shape)
            swept = cross(axis, points)
            seen = points + xp.sin(angle) * swept + (1 - xp.cos(angle)) * cross(axis, swept) + p[3:]
            return 500 * seen[:, :2] / seen[:, 2:] - pixels

        return residual

    rng = np.random.default_rng(0)
    truth, cloud = 0.2 * rng.normal(size=(count, 6)) + [0, 0, 0, 0, 0, 6], rng.uniform(-2, 2, (count, points, 3))
    pixels = np.array([model(np)(*one, 0) for one in zip(truth, cloud, strict=True)])
    return Workload(model, truth + 0.1 * rng.normal(size=(count, 6)), (cloud, pixels + rng.normal(size=pixels.shape)))


BATCHES = {
    "Spots": spots,
    "Diffusion tensor": diffusion_tensor,
    "Bounded bi-exponential": bi_exponential,
    "Inverse kinematics": inverse_kinematics,
    "2 parameters, 3 points": three_points,
    "20 parameters, 500 points": spectrum,
}
