"""A lower bound on ε from a mechanism's outputs alone, with a stated confidence.

The attack is chosen on one set of runs and scored on another, so that the choice cannot flatter it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from speso.arrays import Floats

CONFIDENCE = 0.999
_THRESHOLDS = 200


@dataclass(frozen=True, eq=False)
class Attack:
    """Guesses the neighbour, or if `swapped` the original, when features · weights > threshold."""

    weights: Floats
    threshold: float
    swapped: bool
    promise: float

    def score(self, original: Floats, neighbour: Floats, delta: float) -> float:
        """The bound, from runs (a row each) that played no part in choosing the attack."""
        runs = (original, neighbour) if self.swapped else (neighbour, original)
        likely, unlikely = (np.sum(_features(r) @ self.weights > self.threshold) for r in runs)
        return float(_bound(likely, unlikely, len(original), delta))


def choose_attack(original: Floats, neighbour: Floats, delta: float) -> Attack:
    """The threshold test that does best on these runs."""
    first, second = _features(original), _features(neighbour)
    attacks = []
    for weights in _directions(first, second):
        values = np.sort(first @ weights), np.sort(second @ weights)
        ranks = np.unique(np.geomspace(1, len(first), _THRESHOLDS).astype(int))
        for swapped in (False, True):
            likely, unlikely = values if swapped else values[::-1]
            thresholds = unlikely[-ranks]
            counts = (len(v) - np.searchsorted(v, thresholds, "right") for v in (likely, unlikely))
            bounds = _bound(next(counts), next(counts), len(first), delta)
            best = int(bounds.argmax())
            attacks.append(Attack(weights, float(thresholds[best]), swapped, float(bounds[best])))
    return max(attacks, key=lambda attack: attack.promise)


def _features(runs: Floats) -> Floats:
    """The outputs, and whether any is missing: a refusal to answer can leak too."""
    missing = ~np.isfinite(runs)
    return np.column_stack([np.where(missing, 0, runs), missing.any(axis=1)])


def _directions(first: Floats, second: Floats) -> Iterator[Floats]:
    """Fisher's direction, and the entries that move most, each both ways."""
    shift = second.mean(axis=0) - first.mean(axis=0)
    pooled = np.atleast_2d(np.cov(first.T) + np.cov(second.T))
    std = np.sqrt(np.diag(pooled))
    std[std == 0] = 1
    ridged = pooled / np.outer(std, std) + 1e-9 * np.eye(len(std))
    entries = np.eye(len(std))[np.argsort(-np.abs(shift) / std)[:4]]
    for direction in (np.linalg.solve(ridged, shift / std) / std, *entries):
        yield direction
        yield -direction


def _bound(likely: Any, unlikely: Any, runs: int, delta: float) -> Floats:
    """Clopper and Pearson's limits on the two rates, each with half of the doubt."""
    doubt = (1 - CONFIDENCE) / 2
    low = np.where(likely > 0, betaincinv(np.maximum(likely, 1), runs - likely + 1, doubt), 0)
    high = np.where(
        unlikely < runs, betaincinv(unlikely + 1, np.maximum(runs - unlikely, 1), 1 - doubt), 1
    )
    return np.log(np.maximum((low - delta) / high, 1))
