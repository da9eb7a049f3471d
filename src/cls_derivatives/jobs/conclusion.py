"""The last step of a job with toys: from the scan to the analysis."""

from __future__ import annotations

from ..crosschecks.likelihoods import gaussian_guess
from ..posteriors.analysis import Analysis
from ..posteriors.result import LEVELS
from ..toys.context import Context
from ..toys.scan import Scan


def conclude(scan: Scan, context: Context) -> Analysis:
    """Raises a `RangeError` rather than give a result without its main limit."""
    analysis = context.analysis(scan)
    for result in analysis.values():
        scan.require_limit(result, max(LEVELS), band=0 if scan.plan.blind else None)
        if "gaussian" in context.wanted_checks and not scan.plan.blind:
            result.cross_checks["gaussian"] = gaussian_guess(result, scan.plan.s)
    return analysis
