"""Find the smooth pieces of a cost that meet at a minimum on a kink, by sampling gradients beside it.

The jumps of the gradient span the directions across the kink. Any pieces whose jumps are a basis of those directions
describe the same kink, so k kinks take k + 1 pieces and not 2ᵏ. A jump that is still missing shows as soon as a
sample moves both ways along each direction that is left.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..driver.verdict.nearby import NOISE, Nearby
from ..eager.ops import wiggle
from ..runtime import thresholds
from ..runtime.host import positions


class Pieces(NamedTuple):
    """For each problem, n + 1 slots. Those in use come first, and the others repeat the first."""

    offsets: Tensor  # steps from x, each into one piece
    kinks: Tensor  # their number, which is one less than that of the pieces
    held: Tensor  # the unknowns that are on a bound
    gradient: Tensor  # of the first piece
    sizes: Tensor
    magnitude: Tensor
    complete: Tensor  # the cost is stationary along these kinks, and no other was near enough to be taken for one


def find_pieces(nearby: Nearby) -> Pieces:
    eps, x, (count, n) = nearby.eps, nearby.origin, nearby.origin.shape
    everyone = torch.arange(count, device=x.device)
    cost, (scale, _, _, beside) = nearby.first_survey()
    held = (x <= nearby.bounds[0]) | (x >= nearby.bounds[1]) if nearby.bounds else torch.zeros_like(x, dtype=torch.bool)
    sizes, widest = scale.sizes * ~held, thresholds.SUBGRADIENT_RADIUS(eps)
    # Beside the tip of a cone the Hessian grows as the radius shrinks, and its rounding with it.
    cone = (scale.blunted(beside, eps).hessian != beside.hessian).flatten(1).any(1)
    radius = torch.full_like(cost, thresholds.BESIDE_A_KINK(eps)).masked_fill(cone, widest)
    tolerance = NOISE * eps * scale.magnitude * torch.where(cone, 8.0, 0.5)  # a tip is found less exactly
    bend = 1 + (scale.curvatures * sizes.square()).amax(1) / scale.magnitude
    least_jump = thresholds.LEAST_JUMP(eps) + NOISE * eps * bend
    no_slope = thresholds.ROUNDING_OF_A_SOLVE(eps) + NOISE * eps * bend

    def sample(which: Tensor, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The offsets; their pieces' gradients at x, in the scale's units; and whether these pieces reach x."""
        own, length = scale.take(which), radius[which, None, None]
        # The second term keeps a sample off the kinks that it moves along, where rounding would choose the piece.
        moves = length * directions * sizes[which, None] + (length * eps).sqrt() / 2 * wiggle(sizes[which])[:, None]
        cuts = own.blunted(nearby.cuts(which, x[which, None] + moves * ~held[which, None]), eps)
        values, gradients = cuts.transported(x[which])
        active = (values - cost[which, None]).abs() <= tolerance[which, None]
        return cuts.at - x[which, None], gradients / own.magnitude[:, None, None], active

    offsets, first, _ = sample(everyone, x.new_zeros(count, 1, n))
    offsets, first, found = offsets.repeat(1, n + 1, 1), first[:, 0], torch.zeros_like(everyone)
    along = torch.diag_embed((~held).to(x))  # the projector on the directions along the kinks

    def unexplained() -> Tensor:
        return (along @ (first * sizes)[..., None]).abs().amax((1, 2))

    which, crowded = everyone, torch.zeros_like(cone)
    while len(which):
        values, vectors = torch.linalg.eigh(along[which])
        directions = vectors.mT * (values > 0.5)[..., None]
        moves, gradients, active = sample(which, torch.cat([directions, -directions], 1))
        jumps = (gradients - first[which, None]) * sizes[which, None] * active[..., None]
        before, each = found[which], torch.arange(len(which), device=x.device)
        for _ in range(n):  # Gram–Schmidt, with pivoting
            jumps = jumps @ along[which]
            length, best = jumps.norm(dim=2).max(1)
            if not (new := length > least_jump[which]).any():
                break
            normal = torch.where(new[:, None], jumps[each, best] / length[:, None], 0.0)
            along[which] -= normal[:, None] * normal[..., None]
            found[which] += new
            slot = one_hot(found[which], n + 1).bool() & new[:, None]
            offsets[which] = torch.where(slot[..., None], moves[each, best, None], offsets[which])
        # x may miss a kink by more than the radius. Then a slope is left along those that were found.
        settled = found[which] == before
        crowded[which] |= ~settled & ~active.all(1)
        radius[which] *= torch.where(settled, thresholds.RADIUS_GROWTH(eps), 1.0)
        over = settled & ((unexplained() <= no_slope)[which] | (radius[which] > 8 * widest))
        which = which[positions(~over & (found[which] < (~held[which]).sum(1)))]
    complete = (unexplained() <= (4 * NOISE * eps * bend).sqrt()) & ~crowded
    return Pieces(offsets, found, held, first, scale.sizes, scale.magnitude, complete)
