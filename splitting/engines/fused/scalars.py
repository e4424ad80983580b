"""Scalar code for each elementwise operation. A complex value is a pair of real ones."""

from collections.abc import Callable

from spaces.graph.operations import Op

Value = str | tuple[str, str]
Emit = Callable[[str], str]

# `larger` and `smaller` let a NaN through, as NumPy does, so that a run that blows up is noticed.
_REAL = {
    Op.ADD: "{0} + {1}",
    Op.SUBTRACT: "{0} - {1}",
    Op.MULTIPLY: "{0} * {1}",
    Op.DIVIDE: "{0} / {1}",
    Op.NEGATIVE: "-{0}",
    Op.ABS: "abs({0})",
    Op.POW: "{0} ** {1}",
    Op.MAXIMUM: "larger({0}, {1})",
    Op.MINIMUM: "smaller({0}, {1})",
    Op.SIGN: "select({0} > zero, one, select({0} < zero, -one, {0}))",
    Op.WHERE: "select({0}, {1}, {2})",
    Op.LESS: "{0} < {1}",
    Op.LESS_EQUAL: "{0} <= {1}",
    Op.EQUAL: "{0} == {1}",
    Op.NOT_EQUAL: "{0} != {1}",
    Op.LOGICAL_AND: "{0} & {1}",
    Op.LOGICAL_OR: "{0} | {1}",
    Op.LOGICAL_NOT: "not {0}",
    Op.IMAG: "zero",
    **{
        op: f"math.{op}({{0}})"
        for op in (Op.SQRT, Op.EXP, Op.LOG, Op.LOG1P, Op.EXPM1, Op.SIN, Op.COS, Op.TANH)
    },
}


def elementwise(op: Op, args: list[Value], emit: Emit) -> Value:
    """Emit the lines for one operation and return the names of its result."""
    if all(isinstance(arg, str) for arg in args):
        return emit(_REAL[op].format(*args))
    if op is Op.WHERE:
        (a, b), (c, d) = pair(args[1]), pair(args[2])
        return emit(f"select({args[0]}, {a}, {c})"), emit(f"select({args[0]}, {b}, {d})")
    (a, b), (c, d) = pair(args[0]), pair(args[-1])
    if op in (Op.REAL, Op.IMAG):
        return a if op is Op.REAL else b
    if op is Op.ABS:
        large, small = (emit(f"{name}(abs({a}), abs({b}))") for name in ("larger", "smaller"))
        ratio = emit(f"select({small} < {large}, {small} / {large}, one)")  # Squares overflow.
        return emit(f"{large} * math.sqrt(one + {ratio} * {ratio})")
    if op is Op.EXP:
        size = emit(f"math.exp({a})")
        parts = f"{size} * math.cos({b})", f"{size} * math.sin({b})"
    elif op in (Op.MULTIPLY, Op.DIVIDE) and d == "zero":
        parts = _REAL[op].format(a, c), _REAL[op].format(b, c)
    elif op is Op.MULTIPLY and b == "zero":
        parts = f"{a} * {c}", f"{a} * {d}"
    elif op is Op.MULTIPLY:
        parts = f"{a} * {c} - {b} * {d}", f"{a} * {d} + {b} * {c}"
    elif op is Op.DIVIDE:
        large = emit(f"larger(abs({c}), abs({d}))")
        e, f = emit(f"{c} / {large}"), emit(f"{d} / {large}")
        size = emit(f"{c} * {e} + {d} * {f}")
        parts = f"({a} * {e} + {b} * {f}) / {size}", f"({b} * {e} - {a} * {f}) / {size}"
    elif op is Op.CONJ:
        return a, emit(f"-{b}")
    else:
        parts = _REAL[op].format(a, c), _REAL[op].format(b, d)
    return emit(parts[0]), emit(parts[1])


def pair(value: Value) -> tuple[str, str]:
    """Return the real and imaginary parts."""
    return (value, "zero") if isinstance(value, str) else value
