"""Audits: a lower bound on a mechanism's true ε, with the pair of loads that shows it."""

from speso.privacy.auditing.entry import MECHANISMS, audit, audit_function
from speso.privacy.auditing.report import Audit, side_by_side

__all__ = ["MECHANISMS", "Audit", "audit", "audit_function", "side_by_side"]
