"""Fixes a scan's points and thresholds before its first toy."""

from .pilot import make_plan
from .plan import GROUPS, Plan, Request

__all__ = ["GROUPS", "Plan", "Request", "make_plan"]
