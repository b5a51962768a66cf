"""The verdict on a root: each equation has to be at its own rounding level.

An iteration sees only ‖f‖, in which the rounding of one equation can hide another. So the verdict goes on with Newton's
method on the equations that are left, and tries zero for the unknowns that tend to it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...eager.surface import Surface
from ...methods.progress import Progress
from ...methods.settings import Limits
from ...methods.status import RESUME, Reason, Status
from ...runtime import thresholds
from ...runtime.host import positions
from .base import Judgement, Moved, Unobserved, Verdict
from .equations import Equations
from .rounding import Solved, is_noise, within_ulps

_ELEMENTS_AT_ONCE = 2**22  # of the Jacobians
_MULTIPLICITIES = (1, 2, 3, 5)  # Schröder: m times the Newton step reaches a root of multiplicity m
_STEPS_BEFORE_RESUMING = 4  # the engine's own are cheaper, if it can see their gain
_GROWTH = 16  # of a probe along a line


class RootVerdict(Verdict):
    def __init__(self, unobserved: Unobserved, surface: Surface, limits: Limits, matrix_free: bool) -> None:
        super().__init__(unobserved)
        self._surface, self._limits, self._matrix_free = surface, limits, matrix_free

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        surface = self._surface
        zeros = torch.zeros_like(ends.cost)
        moved = Moved(ends.x.clone(), ends.cost.clone(), torch.zeros_like(rows))
        found = Judgement(torch.zeros_like(rows), torch.zeros_like(rows), zeros, moved)
        elements = surface.evaluator.size * (16 if self._matrix_free else surface.problem.chart.n)
        for places in torch.arange(len(rows), device=rows.device).split(max(1, _ELEMENTS_AT_ONCE // max(elements, 1))):
            here = Equations(surface, self._matrix_free, ends.x[places], rows[places])
            _Inquiry(here, places, ends, self._limits, found).run()
        return found


class _Inquiry:
    """Into some ends. Each test writes what it decides to `found`, and leaves the other problems to the next."""

    def __init__(self, here: Equations, places: Tensor, ends: Progress, limits: Limits, found: Judgement) -> None:
        self._first, self._places, self._limits, self._found = here, places, limits, found
        self._budget = int(limits.max_iter) - ends.iterations[places]
        self._interrupted = ends.ending[places, 0] == int(Reason.ROOT_UNFINISHED)
        self._open = torch.ones_like(places, dtype=torch.bool)
        self._steps = torch.zeros_like(places)

    def run(self) -> None:
        here, problems = self._first, torch.arange(len(self._places), device=self._places.device)
        while len(problems):
            here, problems = self._round(here, problems)

    def _round(self, here: Equations, problems: Tensor) -> tuple[Equations, Tensor]:
        """The problems that have taken a Newton step and are still open, with their new points."""
        solved = within_ulps(here)
        self._accept(here, problems, solved.surely.all(1))
        for attempt in (self._try_zeros, self._look_ahead):
            left = positions(self._open[problems])
            here, problems, solved = here.of(left), problems[left], Solved(*(part[left] for part in solved))
            if not len(left):
                return here, problems
            attempt(here, problems, ~solved.surely)

        better, gain = _improved(here, ~solved.surely)
        goes_on = self._open[problems] & (gain < 0.5) & (self._steps[problems] < self._budget[problems])
        if len(left := positions(self._open[problems] & ~goes_on)):
            self._conclude(here.of(left), problems[left], ~solved.unless_improved[left], gain[left] < 0.5)

        self._steps[problems] += goes_on
        if self._limits.xtol > thresholds.LOOSE_XTOL(here.finfo.eps):
            # Convergence this fast is that to a simple root.
            short = (here.values.abs() <= self._limits.xtol * here.terms) | solved.surely
            self._decide(better, problems, goes_on & short.all(1) & (gain < 0.1), Status.CONVERGED, Reason.SIMPLE_ROOT)
        visible = (better.norm < 0.01 * self._first.norm[problems]) & (better.norm < 0.5 * here.norm)
        steps = self._steps[problems]
        due = (steps >= _STEPS_BEFORE_RESUMING) & (steps < self._budget[problems])
        self._decide(better, problems, goes_on & visible & due, RESUME, Reason.UNKNOWN)
        left = positions(self._open[problems])
        return better.of(left), problems[left]

    def _decide(
        self, here: Equations, problems: Tensor, which: Tensor, status: int, reason: int, measure: Tensor | None = None
    ) -> None:
        if not len(chosen := positions(which & self._open[problems])):
            return
        found, norm, problems = self._found, here.norm[chosen], problems[chosen]
        places, moved = self._places[problems], found.moved
        assert moved is not None
        self._open[problems] = False
        found.status[places], found.reason[places] = int(status), int(reason)
        found.measure[places] = norm if measure is None else measure[chosen].to(norm)
        moved.x[places], moved.cost[places] = here.x[chosen], 0.5 * norm * norm
        moved.iterations[places] = self._steps[problems]

    def _accept(self, here: Equations, problems: Tensor, which: Tensor) -> None:
        """As roots, unless it is by underflow."""
        if len(chosen := positions(which & self._open[problems])):
            here, problems = here.of(chosen), problems[chosen]
            faded, unknown = _has_faded(here)
            self._decide(here, problems, faded, Status.STALLED, Reason.RECEDES, unknown)
            self._decide(here, problems, ~faded, Status.CONVERGED, Reason.ROOT_AT_ROUNDING)

    def _try_zeros(self, here: Equations, problems: Tensor, unsolved: Tensor) -> None:
        """An equation whose terms all vanish at the root has no rounding error, and holds only exactly there."""
        tried = torch.zeros_like(here.coordinates, dtype=torch.bool)
        for vanishing in _vanishing(here, unsolved):
            if len(left := positions(self._open[problems] & vanishing.any(1) & (vanishing != tried).any(1))):
                there = here.of(left).moved(torch.where(vanishing, -here.coordinates, 0.0)[left])
                missed = ~within_ulps(there).surely
                # Equations that zero has not changed may be at the rounding level of their operations.
                unchanged = ((there.values == here.values[left]) | ~missed).all(1)
                if len(rest := positions(unchanged & missed.any(1) & (unsolved[left] & ~missed).any(1))):
                    missed[rest] &= ~is_noise(there.of(rest), missed[rest])
                self._accept(there, problems[left], ~missed.any(1))
            if not self._open[problems].any():
                return
            tried = vanishing

    def _look_ahead(self, here: Equations, problems: Tensor, unsolved: Tensor) -> None:
        """Whether the equations that are left only tend to their limit, along the Newton step."""
        if not len(left := positions(self._open[problems] & (self._steps[problems] == 0))):
            return
        here, problems, unsolved = here.of(left), problems[left], unsolved[left]
        step = here.solve(-here.values * unsolved) if not unsolved.all() else here.newton
        falling, last, end = (step != 0).any(1), here.values, here.x
        for power in range(math.ceil(-1.5 * math.log(here.finfo.eps, _GROWTH))):
            far = step * float(_GROWTH) ** power
            there = here.moved(far)
            lower = (there.values.abs() <= last.abs()) & (there.values * last.sign() >= 0)
            falling &= (lower | ~unsolved).all(1)
            if not falling.any():
                return
            last, end = there.values, torch.where(((last != 0) & unsolved).any(1, keepdim=True), there.x, end)
        falling &= ((last.abs() < here.values.abs()) & unsolved).any(1)
        falling &= (here.allowed(far).abs() >= 0.5 * far.abs()).all(1)
        if len(flat := positions(falling & ((last == 0) | ~unsolved).all(1))):
            falling[flat] = _has_faded(here.at(end).of(flat))[0]
        self._decide(here, problems, falling, Status.STALLED, Reason.RECEDES, _leading(here, step))

    def _conclude(self, here: Equations, problems: Tensor, unsolved: Tensor, improving: Tensor) -> None:
        """Where no Newton step is to follow."""
        if len(left := positions(unsolved.any(1))):
            unsolved[left] &= ~is_noise(here.of(left), unsolved[left])
        self._accept(here, problems, ~unsolved.any(1))
        if not len(left := positions(self._open[problems])):
            return
        here, problems, unsolved = here.of(left), problems[left], unsolved[left]
        worst = (here.values.abs() / (here.values.abs() + here.terms)).nan_to_num(1.0).mul(unsolved).argmax(1)
        first, spent = self._first.of(problems), self._steps[problems] >= self._budget[problems]
        # A failure is left at the lowest point that has been seen.
        here = here.at(torch.where((here.norm < first.norm)[:, None], here.x, first.x))
        self._decide(here, problems, spent, Status.MAX_ITER, Reason.ROOT_UNFINISHED, worst)
        lower, escaped = _escape(here)
        resumed = escaped | self._interrupted[problems]
        self._steps[problems] += resumed & ~spent
        self._decide(lower, problems, resumed, RESUME, Reason.UNKNOWN)
        self._decide(here, problems, ~resumed, Status.STALLED, Reason.NO_ROOT, worst)


def _vanishing(here: Equations, unsolved: Tensor) -> Iterator[Tensor]:
    """Guesses at the unknowns that are zero at the root."""
    eps, size = here.finfo.eps, here.coordinates.abs()
    scale = torch.maximum(here.start.abs(), size).amax(1, keepdim=True)
    flat = torch.tensor(here.surface.problem.chart.flat_entries(), device=size.device)
    small = flat & (size > 0) & (size <= thresholds.NEAR_ZERO(eps) * scale)
    if small.any():
        yield small & here.unknowns_in(unsolved) & (size <= thresholds.ROUNDING_OF_A_ROOT(eps) * scale)
        yield small & (32 * here.newton.abs() >= size)
        yield small & (size <= thresholds.ROUNDING_OF_A_ROOT(eps) * scale)
        yield small


def _improved(here: Equations, unsolved: Tensor) -> tuple[Equations, Tensor]:
    """The best multiple of a Newton step, and the fraction that it leaves of the distance to the furthest equation."""
    slopes = here.slopes
    slack = torch.where(unsolved, 0.0, 8 * here.finfo.eps * here.terms)

    def distance(values: Tensor) -> Tensor:
        excess = (values.abs() - slack).clamp_min(0)
        return torch.where(excess <= 0, 0.0, excess / slopes.clamp_min(here.finfo.tiny)).nan_to_num(math.inf).amax(1)

    # To correct the rounding of the equations that are solved would only disturb the others.
    step = here.newton if unsolved.all() else here.solve(-here.values * unsolved)
    # J does not show which unknowns to leave alone for an equation that is exactly at a multiple root.
    there = here.moved(step)
    if len(left := positions((spoiled := ~unsolved & (slopes == 0) & (there.values != 0)).any(1))):
        held = there.of(left).unknowns_in(spoiled[left])
        step = step.index_copy(0, left, here.of(left).solve(-(here.values * unsolved)[left], held))
    x, before = here.x, distance(here.values)
    best = before
    for multiple in _MULTIPLICITIES:
        there = here.moved(multiple * step)
        after = distance(there.values)
        if multiple > 1:  # a change of sign shows that the multiplicity is less
            after = torch.where(((there.values * here.values.sign() < 0) & unsolved).any(1), math.inf, after)
        x, best = torch.where((after < best)[:, None], there.x, x), torch.minimum(after, best)
    return here.at(x), (best / before).nan_to_num(1.0)


def _leading(here: Equations, step: Tensor) -> Tensor:
    """The unknown that a step changes most, for its size."""
    return (step.abs() / (here.coordinates.abs() + step.abs().amax(1, keepdim=True))).nan_to_num(0.0).argmax(1)


def _has_faded(here: Equations) -> tuple[Tensor, Tensor]:
    """Whether an equation is zero only since it has underflowed or saturated on the way here; and the unknown to blame.

    Then it stays zero further on, as does relu(−x). But that rises from the edge of its flat by a power of the
    distance, and exp(−x) is all but constant there.
    """
    tiny, at = here.finfo.tiny, here.coordinates
    faded, zero = torch.zeros_like(at[:, 0], dtype=torch.bool), here.values.abs() < tiny
    back = here.start - at
    flat = torch.tensor(here.surface.problem.chart.flat_entries(), device=at.device)
    back = torch.where((back == 0).all(1, keepdim=True), -at, back) * flat
    if not zero.any():
        return faded, faded
    zero = zero & (here.moved(-0.5 * back).values.abs() < tiny) & (here.allowed(-0.5 * back) != 0).any(1, keepdim=True)
    if not zero.any() or not len(left := positions((zero := zero & (here.moved(back).values.abs() >= tiny)).any(1))):
        return faded, faded
    part, equation = here.of(left), zero[left].byte().argmax(1, keepdim=True)

    def size_at(share: Tensor) -> Tensor:
        return part.moved(share * back[left]).values.gather(1, equation).abs()

    # Bisect for the edge, to a few ulp. Its distance from x may be far shorter than the way back.
    inside, outside = torch.zeros_like(at[left, :1]), torch.ones_like(at[left, :1])
    halvings = math.ceil(-0.75 * math.log2(here.finfo.eps))
    for _ in range(halvings):
        middle = 0.5 * (inside + outside)
        within = size_at(middle) < tiny
        inside, outside = torch.where(within, middle, inside), torch.where(within, outside, middle)
    ulps = 4 * here.finfo.eps * (at[left].abs().amax(1) / back[left].abs().amax(1))[:, None]
    faded[left] = (size_at(outside + 8 * ulps.clamp_min(0.5**halvings)) < 2 * size_at(outside))[:, 0]
    return faded, _leading(here, back)


def _escape(here: Equations) -> tuple[Equations, Tensor]:
    """A lower point nearby, where x is a maximum or a saddle of ‖f‖, or beside a pole; and whether there is one.

    Each probe grows until ‖f‖ changes visibly. If it falls only at second order, it does so in the null space of J.
    """
    eps, norm = here.finfo.eps, here.norm
    visible, size = thresholds.SECOND_ORDER_PROBE(eps), here.coordinates.abs()
    size = torch.where(size > 0, size, 1.0)
    x, best = here.x, (1 - visible) * norm
    for way in here.directions[:3]:
        free = way * size - here.solve(here.product(way * size))
        line = torch.where((free.abs() > visible * size).any(1, keepdim=True), free, way * size)
        for side in (1, -1):
            problems = torch.arange(len(x), device=x.device)
            for power in range(-3, 7):
                there = here.of(problems).moved(side * float(4) ** power * line[problems] / 4)
                lower = positions(there.norm < best[problems])
                x, best = (
                    x.index_copy(0, problems[lower], there.x[lower]),
                    best.index_copy(0, problems[lower], there.norm[lower]),
                )
                if not len(
                    problems := problems[positions((there.norm - norm[problems]).abs() <= visible * norm[problems])]
                ):
                    break
    return here.at(x), (x != here.x).any(1)
