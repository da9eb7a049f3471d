"""Turns the engine's routines, which are written in a small part of Python, into machine code.

That part has real and whole numbers, vectors of them, tuples, arrays and named tuples of arrays; `if`,
`while` and `for`; and the functions in `library`. Nothing allocates or raises. Indices are never negative,
and are checked only on request (`checks`). A variable has one kind throughout its routine: the widest that
it is given.

That part is kept small so that the whole engine compiles in seconds; Numba takes over a minute for it.
"""

from .checks import function_at
from .entry import Entry
from .kinds import Packed
from .library import address, as_bits, as_real, call, part, reals_at
from .marks import inlined, routine, vectorised

__all__ = [
    "Entry",
    "Packed",
    "address",
    "as_bits",
    "as_real",
    "call",
    "function_at",
    "inlined",
    "part",
    "reals_at",
    "routine",
    "vectorised",
]
