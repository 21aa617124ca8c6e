"""Noise and guarantees."""

from speso.privacy.guarantee import Guarantee
from speso.privacy.noise import Noise

__all__ = ["Guarantee", "Noise"]
