"""The table of operations that a graph is made of. Tracing and every engine read it."""

import enum
import operator
from collections.abc import Callable
from typing import NamedTuple


class Op(enum.StrEnum):
    """What a node computes. The elementwise ones have their names in the array API standard."""

    STATE = "state"  # An array that lives from one step to the next.
    CONSTANT = "constant"  # `info` is the array of data.
    PARAMETER = "parameter"  # A number that may change between steps.
    NUMBER = "number"  # `info` is its value.
    PICK = "pick"  # `info` is a short axis, and a position on it.
    STACK = "stack"  # `info` is the new axis.
    STENCIL = "stencil"  # `info` is the `Stencil`.
    INNER = "inner"  # The real inner product of two arguments, or the sum of one.
    CALL = "call"  # `info` is the `Routine`.
    COPY = "copy"  # Broadcasts and converts.
    ADD = "add"
    SUBTRACT = "subtract"
    MULTIPLY = "multiply"
    DIVIDE = "divide"
    NEGATIVE = "negative"
    CONJ = "conj"
    EXP = "exp"
    WHERE = "where"
    SQRT = "sqrt"
    LOG = "log"
    LOG1P = "log1p"
    EXPM1 = "expm1"
    SIN = "sin"
    COS = "cos"
    TANH = "tanh"
    ATAN2 = "atan2"
    POW = "pow"
    SIGN = "sign"
    ROUND = "round"  # To the nearest whole number, and from a half to the even one.
    MAXIMUM = "maximum"
    MINIMUM = "minimum"
    ABS = "abs"
    REAL = "real"
    IMAG = "imag"
    LESS = "less"
    LESS_EQUAL = "less_equal"
    EQUAL = "equal"
    NOT_EQUAL = "not_equal"
    LOGICAL_AND = "logical_and"
    LOGICAL_OR = "logical_or"
    LOGICAL_NOT = "logical_not"


class Kind(enum.Enum):
    """The types that an elementwise operation takes and gives."""

    ARITHMETIC = enum.auto()  # Complex if an argument is.
    REAL = enum.auto()  # Real to real.
    TO_REAL = enum.auto()  # Real or complex to real.
    COMPARISON = enum.auto()  # Real to truth values.
    LOGICAL = enum.auto()  # Truth values to truth values.


class Elementwise(NamedTuple):
    """What there is to know about an elementwise operation, for any target."""

    kind: Kind
    neutral: float | None = None  # A last argument that leaves the first as it is.
    on_truths: Op | None = None  # What NumPy makes of it on truth values: True + True is True.
    on_numbers: Callable[..., float] | None = None  # Python's own, where it never raises.


_TRANSCENDENTAL = Op.LOG, Op.LOG1P, Op.EXPM1, Op.SIN, Op.COS, Op.TANH, Op.ATAN2, Op.POW
COMPARISONS = Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.NOT_EQUAL

ELEMENTWISE: dict[Op, Elementwise] = {
    Op.COPY: Elementwise(Kind.ARITHMETIC),
    Op.ADD: Elementwise(Kind.ARITHMETIC, 0.0, Op.LOGICAL_OR, operator.add),
    Op.SUBTRACT: Elementwise(Kind.ARITHMETIC, 0.0, on_numbers=operator.sub),
    Op.MULTIPLY: Elementwise(Kind.ARITHMETIC, 1.0, Op.LOGICAL_AND, operator.mul),
    Op.DIVIDE: Elementwise(Kind.ARITHMETIC, 1.0),
    Op.NEGATIVE: Elementwise(Kind.ARITHMETIC, on_numbers=operator.neg),
    Op.CONJ: Elementwise(Kind.ARITHMETIC),
    Op.WHERE: Elementwise(Kind.ARITHMETIC),
    Op.EXP: Elementwise(Kind.ARITHMETIC),
    Op.SQRT: Elementwise(Kind.REAL),
    Op.SIGN: Elementwise(Kind.REAL),
    Op.ROUND: Elementwise(Kind.REAL),
    Op.MAXIMUM: Elementwise(Kind.REAL, on_truths=Op.LOGICAL_OR),
    Op.MINIMUM: Elementwise(Kind.REAL, on_truths=Op.LOGICAL_AND),
    Op.ABS: Elementwise(Kind.TO_REAL, on_truths=Op.LOGICAL_AND),
    Op.REAL: Elementwise(Kind.TO_REAL, on_truths=Op.LOGICAL_AND),
    Op.IMAG: Elementwise(Kind.TO_REAL),
    **dict.fromkeys(_TRANSCENDENTAL, Elementwise(Kind.REAL)),
    **dict.fromkeys(COMPARISONS, Elementwise(Kind.COMPARISON)),
    **dict.fromkeys((Op.LOGICAL_AND, Op.LOGICAL_OR, Op.LOGICAL_NOT), Elementwise(Kind.LOGICAL)),
}
