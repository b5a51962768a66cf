"""Whether equations are at their own rounding level, which is measured. Each answer is `(problems, equations)`.

There are two kinds of rounding: that of x, and that of the operations. Both are measured on either side of x, and the
lesser counts, since a jump or a pole disturbs one side only.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.host import positions
from .equations import Equations

_ULPS = 4  # by which each unknown may miss the root
_PROBE = 64  # ulps, a move over which the model that says so is checked
_NOISE_MARGIN = 4  # a few samples understate the noise
_GROWTH = 4  # of the move, from one measurement of noise to the next
_ORDER = 5  # of the difference that removes the smooth part
_SMOOTH = 1024  # an equation follows its derivative once its change is this many times its noise,
_CLEAR = 32  # or this many times both its noise and its value


class Solved(NamedTuple):
    surely: Tensor  # and the equation is linear there
    unless_improved: Tensor  # or curved, as at a multiple root but also beside the vertex of a parabola without one


def within_ulps(here: Equations) -> Solved:
    """Whether a move of x by a few ulp could make each equation zero."""
    values, eps = here.values, here.finfo.eps
    zero = values == 0
    if zero.all():
        return Solved(zero, zero)
    near = values.abs() <= _ULPS * eps * here.terms
    linear, rising = zero, zero
    for way in here.directions:
        if (linear | ~near).all():
            break
        forth, back = (here.inward(side * _PROBE * eps * way * here.coordinates.abs()) for side in (1, -1))
        changes = [here.moved(step).values - values for step in (forth, back)]
        # Away from a pole the change is no more than the value.
        rises = torch.minimum(changes[0].abs(), changes[1].abs()) >= 3 * values.abs()
        follows = (changes[0] - here.product(forth)).abs() <= 0.5 * changes[0].abs()
        rising, linear = rising | rises, linear | (rises & follows)
    return Solved(zero | (near & linear), zero | (near & rising))


def is_noise(here: Equations, wanted: Tensor) -> Tensor:
    """Whether each equation is within the rounding error of its operations. It stops at a problem's first "no".

    Rounding makes a staircase, whose treads are much longer than an ulp of x if x is added to something large. So the
    moves grow until an equation follows its derivative, and what it did up to then is noise.
    """
    eps, size = here.finfo.eps, here.coordinates.abs()
    # An unknown at zero has no scale of its own.
    move = eps * torch.maximum(size, eps * here.newton.abs().clamp_max(1.0))
    longest = size.clamp_min(1.0)
    found = wanted.clone()
    for side in (1, -1):
        if len(left := positions((found == wanted).all(1))):
            way = side * here.directions[0]
            found[left] &= _is_noise_along(here.of(left), wanted[left], move[left] * way, longest[left])
    return found


def _is_noise_along(here: Equations, wanted: Tensor, move: Tensor, longest: Tensor) -> Tensor:
    found, problems = torch.zeros_like(wanted), torch.arange(len(wanted), device=wanted.device)
    last, last_step = here, torch.zeros_like(move)
    deviation = roughness = torch.zeros_like(here.values)
    for rung in range(math.ceil(-4 * math.log(here.finfo.eps, _GROWTH))):
        move = (move * _GROWTH).clamp(-longest, longest)
        step = here.allowed(here.inward(move))
        far, chord = here.moved(step), step - last_step
        # By the mean value theorem, the change along a chord is between those that the slopes at its ends predict.
        slopes = torch.stack([last.product(chord), far.product(chord)])
        change = far.values - last.values
        deviation = torch.maximum(deviation, (change - change.clamp(slopes.amin(0), slopes.amax(0))).abs())
        # A wrong Jacobian deviates too, but smoothly. A high difference sees only noise: Moré and Wild's ECnoise.
        roughness = torch.maximum(roughness, _high_difference(last, far, chord))
        noise, change, size = torch.minimum(deviation, roughness), change.abs(), here.values.abs()

        enough = size <= _NOISE_MARGIN * noise
        clear = change > _CLEAR * torch.maximum(deviation, size)
        smooth = change > _SMOOTH * torch.maximum(deviation, here.finfo.eps * size)
        measured = wanted & (clear | smooth) & (rung >= 2)
        found[problems] |= measured & enough
        wanted = wanted & ~measured
        failed = (measured & ~enough) | (wanted & ~change.isfinite())
        growing = ((move != 0) & (move.abs() < longest)).any(1)
        if not len(left := positions(wanted.any(1) & ~failed.any(1) & growing)):
            break
        here, last = here.of(left), far.of(left)
        problems, wanted, move, longest, last_step, deviation, roughness = (
            values[left] for values in (problems, wanted, move, longest, step, deviation, roughness)
        )
    return found


def _high_difference(first: Equations, last: Equations, chord: Tensor) -> Tensor:
    """Over evenly spaced points of a chord, scaled so that a single step of a staircase gives about its height."""
    inner = [first.moved(chord * (k / _ORDER)).values for k in range(1, _ORDER)]
    return torch.stack([first.values, *inner, last.values]).diff(_ORDER, 0)[0].abs() / 2
