"""Makes the toys of a plan, on threads or on a cluster, and adds them up."""

from .blocks import make_block, status_counts
from .progress import progress_bar
from .tally import HEALTH, Block, Span, Tally
from .workers import Workers

__all__ = ["HEALTH", "Block", "Span", "Tally", "Workers", "make_block", "progress_bar", "status_counts"]
