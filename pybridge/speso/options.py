"""Checks on the options that users pass."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from speso.errors import InputError, suggestion

MAX_CELLS = 500_000_000
"""Most numbers that one request may hold in a dense array (4 GB)."""


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    for words, bound, broken in (
        ("above", above, above is not None and result <= above),
        ("at least", at_least, at_least is not None and result < at_least),
        ("below", below, below is not None and result >= below),
        ("at most", at_most, at_most is not None and result > at_most),
    ):
        if broken:
            raise InputError(f"{name} must be {words} {bound:g}, not {result:g}.")
    return result


def probability(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    return number(name, value, above=0, below=1)


def count(name: str, value: object, *, at_least: int = 1, at_most: int | None = None) -> int:
    """Return `value` as a whole number within the given range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    result = int(value)
    if result < at_least:
        raise InputError(f"{name} must be at least {at_least:,}, not {result:,}.")
    if at_most is not None and result > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {result:,}.")
    return result


def seed(value: object) -> int | None:
    """Return a seed that NumPy accepts; None asks for fresh entropy."""
    return None if value is None else count("seed", value, at_least=0)


def choice(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")
    return value


def within_size(what: str, size: int, *, limit: int = MAX_CELLS, fix: str) -> None:
    """Refuse a request that is too large, before anything is allocated for it."""
    if size > limit:
        raise InputError(f"Too large: {what} is {size:,}, and the limit is {limit:,}. {fix}")
