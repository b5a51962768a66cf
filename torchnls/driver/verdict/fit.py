"""The verdict on a fit, by its residual and Jacobian at points around x."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...eager.ops import TensorOps, wiggle
from ...methods.box import Box
from ...methods.linear_model import Point
from ...methods.ops import Space, nonzero
from ...methods.progress import Progress
from ...methods.status import FALLBACK, Reason, Status
from ...methods.stopping.fit import has_no_influence
from ...runtime import thresholds
from ...runtime.host import positions
from .base import Judgement, Moved, Unobserved, Verdict, copy_of, has_reason, part_of

_NOISE_SAMPLES = (4.0, 5.3, 6.9, 8.1, 9.8, 11.2)  # multiples of the step that is left


class FitVerdict(Verdict):
    """Each reason for doubt has its test.

    `linearise(x, rows)` evaluates the problems, and `flat_entries` marks the unknowns that lie on no manifold.
    """

    def __init__(
        self,
        unobserved: Unobserved,
        linearise: Callable[[Tensor, Tensor], Point],
        space: Space,
        box_of: Callable[[Tensor], Box | None],
        flat_entries: Callable[[], Tensor],
        x0: Tensor,
    ) -> None:
        super().__init__(unobserved)
        self._linearise, self._space, self._box_of = linearise, space, box_of
        self._flat_entries, self._x0 = flat_entries, x0

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        now = copy_of(ends)
        now.status.fill_(Status.STALLED)  # as a runaway stays
        tests = (
            ((Reason.STATIONARY, Reason.RANK, Reason.UNCERTAIN), self._stationary),
            ((Reason.NO_DESCENT,), self._without_descent),
            ((Reason.EXACT_FIT,), self._exact),
            ((Reason.IMPRECISE,), self._imprecise),
            ((Reason.VANISHES,), self._vanishing),
        )
        for reasons, test in tests:
            if len(which := positions(has_reason(ends, *reasons))):
                own = rows[which]
                around = _Around(
                    self._linearise, own, self._space, self._box_of(own), ends.x[which], self._flat_entries()
                )
                test(around, part_of(ends, which), own).apply(now, which)
        return Judgement.between(ends, now)

    def _stationary(self, around: _Around, ends: Progress, rows: Tensor) -> Judgement:
        """A minimum, unless it lies on a plateau or a summit."""
        summit, unused = around.is_summit(), around.influence.unused
        only_unused = unused.any(0) & (unused == around.influence.suspect).all(0) & ~summit
        smooth = Judgement(
            torch.where(summit, Status.STALLED, Status.CONVERGED),
            torch.where(summit, Reason.SADDLE, torch.where(only_unused, Reason.UNUSED, Reason.STATIONARY)),
            torch.where(only_unused, unused.byte().argmax(0), around.point.cosines.abs().amax(0)),
        )
        return self._unless_on_a_plateau(smooth, around, rows)

    def _exact(self, around: _Around, ends: Progress, rows: Tensor) -> Judgement:
        """The residual is rounding, if a large unknown does not merely swamp one that is on a plateau."""
        found = Judgement(torch.full_like(rows, Status.CONVERGED), torch.full_like(rows, Reason.EXACT_FIT), ends.cost)
        return self._unless_on_a_plateau(found, around, rows)

    def _without_descent(self, around: _Around, ends: Progress, rows: Tensor) -> Judgement:
        """No step has helped. That is success only if rounding hides what the linear model promises."""
        promised = ends.ending[:, 1]
        hidden = promised <= 16 * around.noise(promised.sqrt())
        status, reason = (
            torch.where(hidden, Status.CONVERGED, Status.STALLED),
            torch.where(hidden, Reason.ROUNDING, Reason.NO_DESCENT),
        )
        return self._unless_on_a_plateau(Judgement(status, reason, promised), around, rows)

    def _unless_on_a_plateau(self, found: Judgement, around: _Around, rows: Tensor) -> Judgement:
        """An unknown that has grown until it has lost its influence has run away."""
        flat = around.influence.lost
        grown = flat & (around.at.abs() > 2 * self._start(rows))
        lost, receded = flat.any(0), grown.any(0)
        return Judgement(
            torch.where(lost, Status.STALLED, found.status),
            torch.where(receded, Reason.RECEDES, torch.where(lost, Reason.PLATEAU, found.reason)),
            torch.where(lost, torch.where(receded, grown, flat).byte().argmax(0), found.measure),
        )

    def _start(self, rows: Tensor) -> Tensor:
        return self._space.coordinates(self._x0.detach()[rows].T).abs()

    def _imprecise(self, around: _Around, ends: Progress, rows: Tensor) -> Judgement:
        """Name the unknown that has grown most."""
        growth = around.at.abs() / nonzero(TensorOps(ends.x.dtype), self._start(rows))
        return Judgement(torch.full_like(rows, Status.STALLED), ends.ending[:, 0], growth.argmax(0).to(growth))

    def _vanishing(self, around: _Around, ends: Progress, rows: Tensor) -> Judgement:
        """Toward a singular root at zero, steps never get small beside x. So try zero itself, or else go on."""
        start, at = self._start(rows), around.at
        shrunk = (at.abs() <= 0.01 * torch.where(start > 0, start, start.amax(0))) & self._flat_entries()[:, None]
        x = around.moved(shrunk, -at)
        point = self._linearise(x, rows)
        terms = (point.columns * self._space.coordinates(x.T)).norm(dim=0)
        exact = point.norm <= 16 * torch.finfo(x.dtype).eps * terms.nan_to_num(0.0, 0.0)
        moved = Moved(
            torch.where(exact[:, None], x, ends.x),
            torch.where(exact, 0.5 * point.norm**2, ends.cost),
            torch.ones_like(rows),
        )
        status = torch.where(exact, Status.CONVERGED, FALLBACK)
        return Judgement(status, torch.full_like(rows, Reason.EXACT_FIT), moved.cost, moved)


class _Influence(NamedTuple):
    """For each unknown."""

    suspect: Tensor  # it has none at x
    lost: Tensor  # it has some elsewhere, but none near x: a plateau
    unused: Tensor  # it has none anywhere


class _Around:
    """Some problems at and near `x`, which has them first. All other tensors have them last."""

    def __init__(
        self,
        linearise: Callable[[Tensor, Tensor], Point],
        rows: Tensor,
        space: Space,
        box: Box | None,
        x: Tensor,
        flat_entries: Tensor,
    ) -> None:
        self._summarise, self._space, self._box, self._x = lambda at: linearise(at, rows), space, box, x
        self._ops, self._eps, self._flat_entries = TensorOps(x.dtype), torch.finfo(x.dtype).eps, flat_entries
        self.at, self.point = space.coordinates(x.T), linearise(x, rows)
        self._held = torch.zeros_like(self.at, dtype=torch.bool) if box is None else box.holds(self.at, self.point)

    def moved(self, moving: Tensor, step: Tensor) -> Tensor:
        landing = self.at + step if self._box is None else self._box.clip(self._ops, self.at + step)
        landing = torch.where(moving, landing, self.at)
        return self._space.move(self._x.T, landing - self.at, landing).T

    def _measure(self, moving: Tensor, step: Tensor) -> Point:
        return self._summarise(self.moved(moving, step))

    def _inward(self, size: Tensor) -> Tensor:
        box = self._box
        return size if box is None else torch.where(box.upper - self.at >= self.at - box.lower, size, -size)

    @functools.cached_property
    def influence(self) -> _Influence:
        at, eps, (norm, columns, _) = self.at, self._eps, self.point
        suspect = has_no_influence(self._ops.finfo, at, columns, norm) & ~self._held
        faint, absent = suspect & (columns > 0), suspect & (columns == 0)
        flat = torch.zeros_like(suspect)
        if faint.any():
            # The linear model says that this step changes r very little. If so, it changes J very little.
            moved = self._measure(faint, self._inward(thresholds.ONE_SIDED_DIFFERENCE(eps) * norm / columns))
            flat |= faint & ~((moved.columns - columns).abs() <= 0.5 * columns)
        if (box := self._box) is not None and (asked := self._held & absent.any(0)).any():
            # An amplitude that a bound holds at zero leaves the unknowns of its term without effect.
            nudge = 1e-3 * torch.where(at == 0, 1.0, at.abs())
            landing = torch.where(asked, at + torch.where(box.fixed(), nudge, self._inward(nudge)), at)
            landing = torch.where(box.fixed(), landing, box.clip(self._ops, landing))
            absent = absent & ~(self._summarise(self._space.move(self._x.T, landing - at, landing).T).columns > 0)
        # Finite moves catch steps and dead zones, whose derivative is zero by definition.
        for sign in (1, -1) if absent.any() else ():
            flat |= absent & ~((self._measure(absent, sign * (1 + 2 * at.abs())).norm - norm).abs() <= 100 * eps * norm)
        # A column that is zero for every value of its unknown stays zero for NaN. On a manifold that NaN
        # would spread to the unknowns that do matter.
        absent = absent & ~flat.any(0) & self._flat_entries[:, None]
        if absent.any():
            flat |= absent & (self._measure(absent, at * torch.nan).columns != 0)
        unused = absent & ~flat
        # A column also vanishes at the bottom of a bowl, as for x² + 5, or on a saddle. A short move brings it back.
        for step in (1e-3 * at.abs(), torch.full_like(at, 1e-3)) if flat.any() else ():
            flat &= has_no_influence(self._ops.finfo, step, self._measure(flat, self._inward(step)).columns, norm)
        return _Influence(suspect, flat, unused)

    def is_summit(self) -> Tensor:
        """A symmetric start can be stationary without being a minimum."""
        at, eps, (norm, columns, cosines) = self.at, self._eps, self.point
        step, lowest = thresholds.SECOND_ORDER_PROBE(eps) * wiggle(at.T).T, norm
        for sign in (1, -1):
            lowest = torch.fmin(lowest, self._measure(~self._held, sign * step).norm)
        near_a_root = norm <= thresholds.SECOND_ORDER_PROBE(eps) * (columns * at).abs().amax(0)
        level = (cosines.abs() * ~self._held <= thresholds.ROUNDING_OF_A_SOLVE(eps)).all(0)
        return (lowest < norm * (1 - 16 * eps)) & level & ~near_a_root

    def noise(self, length: Tensor) -> Tensor:
        """The rounding error of the cost, as a fraction of it, on the scale of a step z of this `length`.

        As in Moré and Wild's ECnoise, it is what a parabola leaves of some samples along a line. These all lie on one
        side of x, which may be on a kink; and they count only if J is the same there.
        """
        norm, columns, cosines = self.point
        direction = (cosines * ~self._held) / nonzero(self._ops, (cosines * ~self._held).norm(dim=0))
        step = direction * length * norm / nonzero(self._ops, columns)
        samples = [self._measure(~self._held, multiple * step) for multiple in _NOISE_SAMPLES]
        changes = torch.stack([(sample.norm / norm) ** 2 - 1 for sample in samples])
        basis = torch.linalg.qr(torch.vander(changes.new_tensor(_NOISE_SAMPLES), 3)).Q
        left = (changes - basis @ (basis.T @ changes)).abs().amax(0).nan_to_num(0.0, 0.0)
        linear = ((samples[-1].columns - columns).abs() <= 1e-3 * columns).all(0)
        return torch.where(linear, left, 0.0) + self._eps
