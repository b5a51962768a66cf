"""Rotations and rigid motions. Every function broadcasts over leading axes, and compiles.

Near the identity a series replaces each closed form. The branch that is not taken gets a harmless
input, so that derivatives of every order are finite.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .manifolds import BuiltIn, length, unit_start
from .series import polynomial


class Group(BuiltIn):
    """x ⊕ δ = x ∘ exp(δ)."""

    _point_size: int
    _tangent_size: int

    @classmethod
    def exp(cls, tangent: Tensor) -> Tensor:
        """The element that this tangent leads to from the identity."""
        raise NotImplementedError

    @classmethod
    def log(cls, x: Tensor) -> Tensor:
        """The inverse of `exp`, with an angle of at most π."""
        raise NotImplementedError

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        """a ∘ b, which acts as b and then a."""
        raise NotImplementedError

    @classmethod
    def inverse(cls, x: Tensor) -> Tensor:
        raise NotImplementedError

    @classmethod
    def act(cls, x: Tensor, points: Tensor) -> Tensor:
        """Rotate the points, then translate them."""
        raise NotImplementedError

    @classmethod
    def retract(cls, x: Tensor, delta: Tensor) -> Tensor:
        return cls.compose(x, cls.exp(delta))

    @classmethod
    def _dimension(cls, size: int) -> int | None:
        return cls._tangent_size if size == cls._point_size else None

    @classmethod
    def _checked(cls, value: Tensor, size: int | None = None) -> Tensor:
        if value.shape[-1:] != (size or cls._point_size,):
            what = f"an element {cls._layout}" if size is None else f"a vector of {size}"
            raise ValueError(f"{cls.__name__} needs {what} on the last axis; got shape {tuple(value.shape)}.")
        return value


def _is_small(squared_angle: Tensor) -> Tensor:
    return squared_angle < (1e-3 if squared_angle.dtype == torch.float64 else 0.25)


def _half_angle(squared: Tensor) -> tuple[Tensor, Tensor]:
    """sin(θ/2)/θ and cos(θ/2), from θ²."""
    small = _is_small(squared)
    angle = torch.where(small, 1.0, squared).sqrt()
    half = 0.5 * angle
    return (
        torch.where(small, polynomial(squared, [1 / 2, -1 / 48, 1 / 3840, -1 / 645120]), half.sin() / angle),
        torch.where(small, polynomial(squared, [1, -1 / 8, 1 / 384, -1 / 46080]), half.cos()),
    )


def _wrapped(angle: Tensor) -> Tensor:
    return angle - (2 * math.pi) * (angle / (2 * math.pi)).round()


def _turned(cosine: Tensor, sine: Tensor, points: Tensor) -> Tensor:
    u, v = points.split(1, -1)
    return torch.cat([cosine * u - sine * v, sine * u + cosine * v], -1)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    if a.dtype != b.dtype:
        a, b = (value.to(torch.promote_types(a.dtype, b.dtype)) for value in (a, b))
    return torch.linalg.cross(*(torch.broadcast_tensors(a, b) if a.shape != b.shape else (a, b)))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


class SO2(Group):
    """Rotations of the plane, as `[θ]` with θ in [−π, π]."""

    _layout, _point_size, _tangent_size = "[θ]", 1, 1

    @classmethod
    def exp(cls, tangent: Tensor) -> Tensor:
        return _wrapped(tangent)

    @classmethod
    def log(cls, x: Tensor) -> Tensor:
        return _wrapped(x)

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        return _wrapped(a + b)

    @classmethod
    def inverse(cls, x: Tensor) -> Tensor:
        return -x

    @classmethod
    def act(cls, x: Tensor, points: Tensor) -> Tensor:
        x = cls._checked(x) if x.ndim else x
        return _turned(x.cos(), x.sin(), cls._checked(points, 2))

    @classmethod
    def _sizes(cls, x: Tensor) -> Tensor:
        return x.abs().clamp_min(1)

    @classmethod
    def _entered(cls, x: Tensor, name: str) -> Tensor:
        return _wrapped(x)


class SE2(Group):
    """Rigid motions of the plane, as `[x, y, θ]`. A tangent is `[vx, vy, ω]`."""

    _layout, _point_size, _tangent_size = "[x, y, θ]", 3, 3

    @classmethod
    def exp(cls, tangent: Tensor) -> Tensor:
        velocity, angle = cls._checked(tangent, 3).split(2, -1)
        ratio, cosine = _half_angle(angle * angle)
        return torch.cat([2 * ratio * _turned(cosine, ratio * angle, velocity), _wrapped(angle)], -1)

    @classmethod
    def log(cls, x: Tensor) -> Tensor:
        translation, angle = cls._checked(x).split(2, -1)
        angle = _wrapped(angle)
        ratio, cosine = _half_angle(angle * angle)
        return torch.cat([_turned(cosine / (2 * ratio), -0.5 * angle, translation), angle], -1)

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        translation, angle = cls._checked(b).split(2, -1)
        return torch.cat([cls.act(a, translation), _wrapped(a[..., 2:] + angle)], -1)

    @classmethod
    def inverse(cls, x: Tensor) -> Tensor:
        translation, angle = (-cls._checked(x)).split(2, -1)
        return torch.cat([SO2.act(angle, translation), angle], -1)

    @classmethod
    def act(cls, x: Tensor, points: Tensor) -> Tensor:
        translation, angle = cls._checked(x).split(2, -1)
        return SO2.act(angle, cls._checked(points, 2)) + translation

    @classmethod
    def _sizes(cls, x: Tensor) -> Tensor:
        distance = length(x[..., :2])
        return torch.cat([distance, distance, SO2._sizes(x[..., 2:])], -1)

    @classmethod
    def _entered(cls, x: Tensor, name: str) -> Tensor:
        return torch.cat([x[..., :2], _wrapped(x[..., 2:])], -1)


class SO3(Group):
    """Rotations of space, as unit quaternions `[qx, qy, qz, qw]`. A tangent is a rotation vector."""

    _layout, _point_size, _tangent_size = "[qx, qy, qz, qw]", 4, 3

    @classmethod
    def exp(cls, tangent: Tensor) -> Tensor:
        ratio, cosine = _half_angle(_dot(cls._checked(tangent, 3), tangent))
        return torch.cat([ratio * tangent, cosine], -1)

    @classmethod
    def log(cls, x: Tensor) -> Tensor:
        axis, w = cls._checked(x).split(3, -1)
        return _angle_over_sine(axis, w) * axis

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        (u, v), (s, t) = zip(cls._checked(a).split(3, -1), cls._checked(b).split(3, -1), strict=True)
        return torch.cat([s * v + t * u + _cross(u, v), s * t - _dot(u, v)], -1)

    @classmethod
    def inverse(cls, x: Tensor) -> Tensor:
        axis, w = cls._checked(x).split(3, -1)
        return torch.cat([-axis, w], -1)

    @classmethod
    def act(cls, x: Tensor, points: Tensor) -> Tensor:
        axis, w = cls._checked(x).split(3, -1)
        twist = _cross(axis + axis, cls._checked(points, 3))
        return points + w * twist + _cross(axis, twist)

    @classmethod
    def retract(cls, x: Tensor, delta: Tensor) -> Tensor:
        moved = super().retract(x, delta)
        return moved / length(moved)  # rounding would otherwise pile up

    @classmethod
    def _sizes(cls, x: Tensor) -> Tensor:
        return length(x).expand_as(x[..., 1:])

    @classmethod
    def _entered(cls, x: Tensor, name: str) -> Tensor:
        return unit_start(x, name, "quaternion", "The identity is [qx, qy, qz, qw] = [0, 0, 0, 1].")


def _angle_over_sine(axis: Tensor, w: Tensor) -> Tensor:
    """What a quaternion's vector part is multiplied by to give the shortest rotation vector."""
    squared = _dot(axis, axis)
    small = _is_small(4 * squared)
    sine, cosine = torch.where(small, 1.0, squared).sqrt(), torch.where(small, w, 1.0)
    series = polynomial(squared / (cosine * cosine), [2, -2 / 3, 2 / 5, -2 / 7, 2 / 9]) / cosine
    flipped = w < 0
    angle = 2 * torch.atan2(torch.where(flipped, -sine, sine), torch.where(flipped, -w, w))
    return torch.where(small, series, angle / sine)


class SE3(Group):
    """Rigid motions of space, as `[tx, ty, tz, qx, qy, qz, qw]`. A tangent is `[translation, rotation]`."""

    _layout, _point_size, _tangent_size = "[tx, ty, tz, qx, qy, qz, qw]", 7, 6

    @classmethod
    def _split(cls, x: Tensor) -> tuple[Tensor, ...]:
        return cls._checked(x).split([3, 4], -1)

    @classmethod
    def exp(cls, tangent: Tensor) -> Tensor:
        velocity, spin = cls._checked(tangent, 6).split(3, -1)
        squared = _dot(spin, spin)
        ratio, cosine = _half_angle(squared)
        small = _is_small(squared)
        second = torch.where(
            small,
            polynomial(squared, [1 / 6, -1 / 120, 1 / 5040, -1 / 362880]),
            (1 - 2 * ratio * cosine) / torch.where(small, 1.0, squared),
        )
        swept = _cross(spin, velocity)
        translation = velocity + 2 * ratio * ratio * swept + second * _cross(spin, swept)
        return torch.cat([translation, ratio * spin, cosine], -1)

    @classmethod
    def log(cls, x: Tensor) -> Tensor:
        translation, axis, w = cls._checked(x).split(3, -1)
        ratio = _angle_over_sine(axis, w)
        spin = ratio * axis
        squared = _dot(spin, spin)
        small = _is_small(squared)
        second = torch.where(
            small,
            polynomial(squared, [1 / 12, 1 / 720, 1 / 30240, 1 / 1209600]),
            (1 - 0.5 * ratio * w) / torch.where(small, 1.0, squared),
        )
        swept = _cross(spin, translation)
        return torch.cat([translation - 0.5 * swept + second * _cross(spin, swept), spin], -1)

    @classmethod
    def compose(cls, a: Tensor, b: Tensor) -> Tensor:
        translation, rotation = cls._split(b)
        return torch.cat([cls.act(a, translation), SO3.compose(a[..., 3:], rotation)], -1)

    @classmethod
    def inverse(cls, x: Tensor) -> Tensor:
        translation, rotation = cls._split(x)
        back = SO3.inverse(rotation)
        return torch.cat([-SO3.act(back, translation), back], -1)

    @classmethod
    def act(cls, x: Tensor, points: Tensor) -> Tensor:
        translation, rotation = cls._split(x)
        return SO3.act(rotation, cls._checked(points, 3)) + translation

    @classmethod
    def retract(cls, x: Tensor, delta: Tensor) -> Tensor:
        translation, rotation = cls._split(super().retract(x, delta))
        return torch.cat([translation, rotation / length(rotation)], -1)

    @classmethod
    def _sizes(cls, x: Tensor) -> Tensor:
        translation, rotation = cls._split(x)
        return torch.cat([length(translation).expand_as(translation), SO3._sizes(rotation)], -1)

    @classmethod
    def _entered(cls, x: Tensor, name: str) -> Tensor:
        translation, rotation = cls._split(x)
        return torch.cat([translation, SO3._entered(rotation, name)], -1)
