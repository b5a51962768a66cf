"""The operations of the scalar IR."""

from __future__ import annotations

from enum import Enum, auto


class Op(Enum):
    """Where torch has an operator with the same meaning, the name is that operator's."""

    __hash__ = object.__hash__  # Enum's own is written in Python, and every node is hashed by its operation

    # Leaves.
    CONST = auto()
    VAR = auto()  # a loop variable
    OPAQUE = auto()  # a value that a statement defines
    LANE = auto()
    PROGRAM = auto()  # on a GPU, the number of the group of lanes

    # Memory and loops.
    LOAD = auto()
    STRIDED = auto()  # a load of consecutive lanes, a stride apart
    REDUCE = auto()
    ANY = auto()  # over the lanes

    # Arithmetic.
    NEG = auto()
    ABS = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    FMA = auto()
    SQRT = auto()
    FLOOR = auto()
    CEIL = auto()
    TRUNC = auto()
    ROUND = auto()
    FMOD = auto()
    COPYSIGN = auto()
    QUOTIENT = auto()  # of integers that are not negative

    # Comparisons, logic and conversions.
    LT = auto()
    LE = auto()
    EQ = auto()
    AND = auto()
    OR = auto()
    XOR = auto()
    SHL = auto()
    SHR = auto()
    WHERE = auto()
    CAST = auto()
    BITCAST = auto()

    # Identities that mark a value for a later pass.
    HOLD = auto()  # it has no derivative
    RESIDUAL = auto()  # it is an entry of the function's result

    # Elementary functions.
    EXP = auto()
    EXP2 = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG2 = auto()
    LOG10 = auto()
    LOG1P = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    ATAN2 = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    POW = auto()
    HYPOT = auto()
    ERF = auto()
    ERFC = auto()
    SIGMOID = auto()
    LIBM = auto()  # a choice between a value and a call of the C library, for rare arguments

    def __str__(self) -> str:
        return self.name.lower()


# Functions that a back end supplies to within a few ulp.
MATH = frozenset(
    {
        *(Op.EXP, Op.EXP2, Op.EXPM1, Op.LOG, Op.LOG2, Op.LOG10, Op.LOG1P),
        *(Op.SIN, Op.COS, Op.TAN, Op.ASIN, Op.ACOS, Op.ATAN, Op.ATAN2),
        *(Op.SINH, Op.COSH, Op.TANH, Op.ASINH, Op.ACOSH, Op.ATANH),
        *(Op.POW, Op.HYPOT, Op.ERF, Op.ERFC, Op.SIGMOID),
    }
)
COMPARISONS = frozenset({Op.LT, Op.LE, Op.EQ})
COMMUTATIVE = frozenset({Op.ADD, Op.MUL, Op.EQ})
LEAVES = frozenset({Op.CONST, Op.VAR, Op.OPAQUE})  # that no statement has to compute
