"""Thresholds that scale with the precision. Each is a power of machine epsilon: call it with that of the dtype.

A power of ½ means half of the digits: 1e-8 in float64, 3e-4 in float32. A power of ¾ is 2e-12 or 6e-6, and ¼ is 1e-4
or 2e-2.
"""

from __future__ import annotations

from typing import NamedTuple


class Threshold(NamedTuple):
    power: float

    def __call__(self, eps: float) -> float:
        return float(eps**self.power)


# The size of a step, relative to x, when an iteration ends.
# Near a minimum the cost changes with the square of a step, so it cannot see a shorter one.
STEP_UNSEEN_BY_COST = Threshold(0.5)
# A few hundred ulp: what rounding leaves of a step, a gradient or a constraint that should be zero.
ROUNDING_OF_A_SOLVE = Threshold(0.75)
# An optimizer without tolerances stops when the parameters move by a few ulp.
STEP_OF_FEW_ULP = Threshold(0.9)
# Beside the largest that it has been, an unknown this small is zero. No step is small relative to zero itself.
ZERO_ANSWER = Threshold(0.83)
# The same for least squares, whose steps converge quadratically to zero and can be asked for more.
ZERO_ANSWER_OF_A_FIT = Threshold(1.5)

# The verdict on an end that is in doubt.
# The Newton step that is left at a minimum: at one that needs no second attempt, and at one that has had it.
EXACT_MINIMUM = Threshold(0.55)
NEAR_MINIMUM = Threshold(0.25)
# A move that a second derivative shows in: its square is well above rounding, and its cube below that square.
SECOND_ORDER_PROBE = Threshold(0.25)
# An error of a solve above this is no rounding. It comes from an answer near zero, or from a failure.
PLAUSIBLE_ERROR = Threshold(0.4)

# Finite differences. Their error of truncation balances that of rounding.
ONE_SIDED_DIFFERENCE = Threshold(0.5)
CENTRAL_DIFFERENCE = Threshold(1 / 3)
# Of a gradient that is itself mostly rounding, which takes a longer step.
GRADIENT_DIFFERENCE = Threshold(0.4)

# Eigenvalues and singular values, of matrices that are scaled to a unit diagonal.
# x is known to half its digits at worst, so a curvature there is no better known.
FLAT_CURVATURE = Threshold(0.5)
# What rounding could make of an eigenvalue of zero. Dividing by no less keeps a Newton step finite.
LEAST_EIGENVALUE = Threshold(0.75)
# Below this a Hessian is left to the eager backward, whose whitened basis loses fewer digits.
WELL_CONDITIONED = Threshold(0.3)
# Constraints whose normals are closer than this repeat one another.
INDEPENDENT_CONSTRAINTS = Threshold(0.6)
# A direction that is free for J is free for the Hessian if its image is this short. It is known only roughly.
FREE_DIRECTION = Threshold(0.25)
# Added to a diagonal, so that a singular matrix can be factorised and equal eigenvalues differentiated.
REGULARISATION = Threshold(0.5)
# A result that cancellation has left with fewer than half of its digits is not used.
TOLERABLE_CANCELLATION = Threshold(0.5)

# Iterative solvers: the residual, relative to the right side.
# For a gradient. Rounding in the products keeps Krylov methods from much less.
KRYLOV_RESIDUAL = Threshold(0.75)
# For a step, or for a correction in iterative refinement. The next one squares this error.
STEP_RESIDUAL = Threshold(0.5)
# Of the slope in an exact line search, relative to the first.
EXACT_LINE_SEARCH = Threshold(0.7)

# Levenberg–Marquardt's damping, relative to the diagonal of JᵀJ.
# Never zero, so that a rejection can raise it again.
LEAST_DAMPING = Threshold(4)
# Beyond this no step changes x. It also leaves the damping room to be multiplied without overflow.
MOST_DAMPING = Threshold(-2)
# The most that an optimizer carries over to new data.
CARRIED_DAMPING = Threshold(-0.25)

# The square of a relative rounding error. It stands in for a zero that would be divided by.
SQUARED_ROUNDING = Threshold(2)

# Comparisons of two ways to one result.
# Two right ones keep half of their digits in common, unless the function is ill-conditioned.
AGREEMENT = Threshold(0.5)
# Where one comes from finite differences, or from terms that nearly cancel.
ROUGH_AGREEMENT = Threshold(0.25)
# Of the norm of a residual on two engines, relative to its terms.
SAME_RESIDUAL = Threshold(0.7)

# The factor that keeps the tangent of a value near overflow finite. Cotangents grow by as much, and must fit too.
SMALL_TANGENT = Threshold(0.5)

# Roots.
# A residual, relative to the terms that the Jacobian shows, that may be rounding: constants that cancel are not shown.
ROUNDING_OF_A_ROOT = Threshold(0.8)
# An xtol above this asks for less than full precision. The defaults are below it, and leave the end to rounding.
LOOSE_XTOL = Threshold(0.6)
# Beside its start or the largest unknown, one that is this small may be on its way to a multiple root at zero.
NEAR_ZERO = Threshold(0.25)

# Kinks. Lengths are relative to the distance over which an unknown changes the cost by its own size.
# Gradients that are taken this near to x count as its subgradients.
SUBGRADIENT_RADIUS = Threshold(0.5)
# A few ulp to one side of a kink.
BESIDE_A_KINK = Threshold(0.87)
# A move that shows both a slope and a curvature in the cost, and seldom reaches another kink.
KINK_PROBE = Threshold(1 / 3)
# A change of the gradient below this may be rounding, or curvature that the Hessian has missed.
LEAST_JUMP = Threshold(0.6)
# A curvature that exceeds that of the surroundings by more is the tip of a cone, as of ‖x‖ at 0.
CONE_CURVATURE = Threshold(-0.25)
# The size of an unknown beside its start's, when both it and the cost tend to zero.
SIZE_OF_A_ZERO = Threshold(0.25)
# Of the radius in the search for a kink's pieces. With few digits the next kink is not much further off.
RADIUS_GROWTH = Threshold(-0.05)

# A cost has stopped falling when a step changes it by this share of the largest that it has been.
SPENT_DESCENT = Threshold(0.75)
