"""Problems and solutions in the form that crosses to Julia. julia_src/src/bridge.jl mirrors it.

A value crosses as a tuple (kind, *parts) of strings, numbers, tuples and flat arrays. A field's
annotation, and not the type that its value happens to have, decides how it crosses.
"""

from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np
from scipy import sparse

from speso.arrays import Flags, Floats, Indices
from speso.errors import EngineError

S = TypeVar("S")
Wire = tuple[Any, ...]


@cache
def field_types(kind: type) -> dict[str, Any]:
    """The annotation of each field of a dataclass."""
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


def encode(problem: Any, names: Iterable[str] | None = None) -> Wire:
    """A problem, or its named fields, with positions counted from 1 and arrays by columns."""
    types = field_types(problem.__class__)
    chosen = types if names is None else names
    return "record", tuple((n, _encode(n, types[n], getattr(problem, n))) for n in chosen)


def _encode(name: str, kind: Any, value: Any) -> Wire:
    if kind in (float, int, bool, str):
        return "scalar", kind(value)
    if kind == Floats:
        return "floats", np.shape(value), _flat(value, np.float64)
    if kind == Flags:
        return "flags", np.shape(value), _flat(value, np.int64)
    if kind == Indices:
        if np.size(value) and (np.asarray(value).dtype.kind not in "iu" or np.min(value) < 0):
            raise TypeError(f"{name} must hold positions counted from 0.")
        return "positions", np.shape(value), _flat(value, np.int64) + 1
    if is_dataclass(kind):
        return encode(value)
    if isinstance(kind, type) and issubclass(kind, sparse.sparray):
        entries = sparse.coo_array(value)
        rows, columns = (_flat(places, np.int64) + 1 for places in entries.coords)
        shape = tuple(map(int, entries.shape))
        return "sparse", shape, rows, columns, _flat(entries.data, np.float64)
    raise TypeError(f"{name} is a {kind}, which cannot cross to Julia.")


def _flat(values: Any, dtype: type) -> Any:
    return np.asarray(values, dtype=dtype).flatten(order="F")


def decode(kind: type[S], status: str, parts: Sequence[Wire]) -> S:
    """Build a solution from one (name, shape, entries by columns) for each field.

    Speso.jl gives its duals the signs of `speso.engines.seam`, so none changes here.
    """
    types = field_types(kind)  # type: ignore[arg-type]
    found: dict[str, Any] = {"status": status}
    for name, shape, entries in parts:
        flat = np.array(entries, dtype=np.float64) if all(shape) else np.zeros(0)
        array = np.array(flat.reshape(shape, order="F"), order="C")
        if name in types and (types[name] is float) != (array.ndim == 0):
            raise EngineError(f"Speso.jl returned {name} of {kind.__name__} with shape {shape}.")
        found[name] = array if array.ndim else float(array)
    if wrong := found.keys() ^ types.keys():
        raise EngineError(
            f"Speso.jl and {kind.__name__} differ in the fields {', '.join(sorted(wrong))}."
        )
    return kind(**found)
