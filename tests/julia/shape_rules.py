"""The shape of what Speso.jl's helpers and Julia's functions return, given their arguments'."""

from dataclasses import dataclass


class FaultError(Exception):
    """Something that Julia would refuse, or that differs from the Python twin."""


@dataclass(frozen=True)
class Array:
    """A value of which only the shape is known.

    Positions also have a largest value, `top`. If they run `whole` from 1 to it, they may index
    only an axis of just that length.
    """

    shape: tuple = ()
    top: int | None = None
    whole: bool = False


SCALAR = Array()


def require(holds, what):
    if not holds:
        raise FaultError(what)


def shape(value):
    require(not isinstance(value, dict), "a named tuple is used as a number")
    return value.shape if isinstance(value, Array) else ()


def span(length):
    return Array((length,), length, whole=True)


def broadcast(*values):
    result = []
    for sizes in map(shape, values):
        result += sizes[len(result) :]
        for axis, size in enumerate(sizes):
            require(result[axis] == size or 1 in (result[axis], size), _clash(values))
            result[axis] = size if result[axis] == 1 else result[axis]
    return Array(tuple(result))


def same(*values):
    require(len(set(map(shape, values))) == 1, _clash(values))
    return Array(shape(values[0]))


def scalar(*values, **_):
    return same(SCALAR, *values)


def fitted(x, *others):
    return same(x, broadcast(x, *others))


def times(matrix, x):
    require(len(shape(matrix)) == 2 and shape(matrix)[1:] == shape(x)[:1], _clash([matrix, x]))
    return Array((matrix.shape[0], *x.shape[1:]))


def transposed(x):
    require(len(shape(x)) == 2, f"shape {shape(x)} is not a matrix's")
    return Array(x.shape[::-1])


def length(x):
    require(shape(x), "a number has no length")
    return x.shape[0] * (x.shape[1] if len(x.shape) == 2 else 1)


def vector(x):
    require(len(shape(x)) == 1, f"shape {shape(x)} is not a vector's")
    return x.shape[0]


def within(positions, size):
    """Check an index against the length of its axis."""
    if isinstance(positions, Array):
        top, whole = positions.top or 0, positions.whole and not positions.shape
        fits = top == size if whole else top <= size
        require(fits, f"an index runs to {top} along an axis of {size}")
    else:
        require(1 <= positions <= size, f"index {positions} is outside 1 to {size}")
    return size


def _clash(values):
    return f"shapes {' and '.join(str(shape(value)) for value in values)} do not fit"


def _checked(result, *_):
    return result


def _row_norms(model, x, needed):
    rows = times(transposed(x), needed) and Array(needed.shape)
    return {"bound": rows, "cones": rows}


def _anything(*_, **__):
    return SCALAR


HELPERS = {
    "row": lambda x: Array((1, vector(x))),
    "flags": lambda n, positions: Array((within(positions, n),)),
    "placement": lambda positions, n: Array((within(positions, n), vector(positions))),
    "diagonal": lambda x: Array((vector(x), vector(x))),
    "expressions": Array,
    "times": times,
    "times_rows": lambda matrix, x: transposed(times(matrix, transposed(x))),
    "inner": lambda weight, x: _checked(SCALAR, vector(x), same(weight, x)),
    "total": lambda x: _checked(SCALAR, length(x)),
    "quadratic": lambda matrix, x: _checked(SCALAR, same(times(matrix, x), x)),
    "squares": lambda weight, x: _checked(SCALAR, times(Array((1, vector(weight))), x)),
    "variable": lambda model, low=0, high=0: scalar(low, high),
    "variables": lambda model, *sizes, low=0, high=0: fitted(Array(sizes), low, high),
    "binaries": lambda model, *sizes, relaxed=False: Array(sizes),
    "variables_where": lambda model, free, low=0: _checked(Array(shape(free)), scalar(low)),
    "share_variable": scalar,
    "limit_pair": scalar,
    "between": lambda model, low, x, high, margin=0: fitted(x, low, high, margin),
    "norm_at_most": lambda model, x, bound: _checked(scalar(bound), length(x)),
    "row_norms": _row_norms,
    "cone_duals": lambda cones, width: Array((vector(cones), width)),
    **dict.fromkeys(("primal", "marginals", "lower_duals", "upper_duals"), same),
    **dict.fromkeys(("new_model", "tune!", "set_tolerance!", "set_gap!", "run_solver!"), _anything),
    **dict.fromkeys(("solve!", "status_of", "best_bound", "has_point", "is_mixed_integer"), scalar),
}
BASE = {
    "length": length,
    "size": lambda x, axis=None: shape(x) if axis is None else shape(x)[axis - 1],
    "axes": lambda x, axis: span(shape(x)[axis - 1]),
    "eachindex": lambda x: span(vector(x)) if len(shape(x)) == 1 else Array((length(x),), -1),
    "findall": lambda *given: Array((None,), vector(given[-1]), whole=True),
    "enumerate": lambda x: (span(vector(x)), x),
    "zip": lambda *given: _checked(given, same(*given)),
    "fill": lambda _, *sizes: Array(sizes),
    "zeros": lambda *sizes: Array(sizes),
    "ones": lambda *sizes: Array(sizes),
    "collect": lambda x: x,
    "vec": lambda x: Array((length(x),)),
    "sum": lambda x: _checked(SCALAR, length(x)),
    "vcat": lambda *given: Array((sum(map(vector, given)),)),
    "repeat": lambda x, down, across: Array((x.shape[0] * down, (*x.shape, 1)[1] * across)),
    "map": lambda _, *given: same(*given),
    "foreach": lambda _, *given: same(*given),
    "merge": lambda left, right: left | right,
    **dict.fromkeys(("abs", "max", "sqrt", "isfinite", "zero"), scalar),
    **dict.fromkeys(("all", "throw", "ArgumentError"), _anything),
}
