"""Makes the toys of a plan, on threads or on a cluster, and adds them up."""

from .blocks import make_block, status_counts
from .driver import make_columns, make_toys, precise_toys, run_blocks
from .progress import progress_bar
from .tally import HEALTH, Block, Span, Tally
from .workers import Workers

__all__ = [
    "HEALTH",
    "Block",
    "Span",
    "Tally",
    "Workers",
    "make_block",
    "make_columns",
    "make_toys",
    "precise_toys",
    "progress_bar",
    "run_blocks",
    "status_counts",
]
