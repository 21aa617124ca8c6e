"""Reads the literal problems and answers of julia_src/test/cases.jl."""

import re
from dataclasses import is_dataclass
from functools import cache

import numpy as np
from scipy import sparse

from speso.arrays import Indices
from speso.engines.jump_values import field_types

from .source import PACKAGE, arguments, parse, parts, text

_WORDS = {"Inf": np.inf, "true": True, "false": False}
_CALLS = {
    "sparse": sparse.csr_array,
    "spzeros": lambda *shape: sparse.csr_array(shape),
    "zeros": lambda *shape: np.zeros(shape),
    "fill": lambda value, *shape: np.full(shape, value),
    "reshape": lambda values, *shape: values.reshape(shape, order="F"),
    "merge": lambda left, right: left | right,
}


@cache
def cases():
    """Each case's "model", "problem" and "answer"."""
    names = dict(_WORDS)
    for node in parts(parse((PACKAGE / "test" / "cases.jl").read_text(encoding="utf-8"))):
        if node.type == "const_statement":
            name, _, value = parts(parts(node)[0])
            names[text(name)] = _literal(value, names)
    return names["CASES"]


def _literal(node, names):
    items = parts(node)
    match node.type:
        case "identifier" | "boolean_literal":
            return names[text(node)]
        case "integer_literal":
            return int(text(node))
        case "float_literal":
            return float(text(node))
        case "string_literal":
            return text(node).strip('"')
        case "unary_expression" if text(items[0]) == "-":
            return -_literal(items[1], names)
        case "index_expression":
            return np.zeros(0, {"Int[]": int, "Float64[]": float}[text(node)])
        case "vector_expression" | "matrix_expression" if (
            "," not in (code := text(node)) and " " in code
        ):
            # The grammar reads [1.0 -1.0] as a subtraction, where Julia reads a row.
            return np.array(
                [row.split() for row in re.split(r"[;\n]+", code[1:-1].strip())], dtype=float
            )
        case "vector_expression":
            return np.array([_literal(item, names) for item in items])
        case "call_expression":
            return _CALLS[text(items[0])](*(_literal(item, names) for item in parts(items[1])))
        case "tuple_expression" if arguments(node)[1]:
            return {text(parts(item)[0]): _literal(parts(item)[-1], names) for item in items}
        case "tuple_expression":
            return tuple(_literal(item, names) for item in items)
    raise AssertionError(f"{text(node)} is not a literal")


def as_python(kind, value):
    """A Julia problem as its Python dataclass, of which it must give every field."""
    if is_dataclass(kind):
        types = field_types(kind)
        assert value.keys() == types.keys(), kind
        return kind(**{name: as_python(types[name], value[name]) for name in types})
    return value - 1 if kind == Indices else value
