"""The kernels of every likelihood with templates, with the signature and the outputs of `write_program`'s.

One compiled routine serves as all of them; `program` gives it their names.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...arrays import Array, Floats
from ...compiler.jit import Entry, address, as_bits, call, inlined, reals_at
from ...compiler.lanes import WIDTH, load, store
from ...likelihood import FLOOR, POI
from ..kernels.layout import GENERATING_NLL, NLL
from ..native import copy
from .jacobian import set_jacobian
from .means import set_means
from .tables import SEEN, Scratch, Tables

WHOLE_DATA_KERNELS = ("fit", "value", "means")
_FIT, _VALUE, _MEANS, _BINS, _COUNTS = range(5)

_ARGUMENTS = (
    "{}",
    "%values",
    "%centres",
    "%x",
    "%counts",
    "%sizes",
    "%stride",
    "%out",
    "%tables",
    "%work",
    "%terms",
)
_PACKING = "\n".join(
    f"  %p{n} = getelementptr i64, ptr %packed, i64 {n}\n  store i64 {word}, ptr %p{n}"
    for n, word in enumerate(_ARGUMENTS)
)
_ENTRY = """
define void @{}(i64 %values, i64 %centres, i64 %x, i64 %counts, i64 %sizes, i64 %stride, i64 %out,
    ptr %constants) {{
  %addresses = load {{ptr, i64, i64, i64}}, ptr %constants
  %function = extractvalue {{ptr, i64, i64, i64}} %addresses, 0
  %tables = extractvalue {{ptr, i64, i64, i64}} %addresses, 1
  %work = extractvalue {{ptr, i64, i64, i64}} %addresses, 2
  %terms = extractvalue {{ptr, i64, i64, i64}} %addresses, 3
  %packed = alloca [11 x i64]
PACKING
  call i64 %function(ptr %packed)
  ret void
}}""".replace("PACKING", _PACKING)


class FormulaTerms(NamedTuple):
    """The other terms of a joint likelihood. Their channels and measurements come before the templates'."""

    #: The addresses of their `WHOLE_DATA_KERNELS`; zero if there are no such terms.
    kernels: Array
    channels: int
    measurements: int
    #: The number of dense parameters, and where the fit kernel writes their curvature.
    dense: int
    block: int
    #: A row for what each of those kernels writes.
    out: Floats


def program(names: Sequence[str]) -> str:
    """LLVM text that calls `evaluate`. The names are `WHOLE_DATA_KERNELS` and the two densities'."""
    return "".join(_ENTRY.format(name, number) for number, name in enumerate(names))


@inlined
def _evaluate(
    kernel: int, centres: Floats, counts: Floats, stride: int, out: Floats, tables: Tables, work: Scratch
) -> None:
    if kernel == _COUNTS:
        for k in range(len(tables.poissons)):
            out[k], out[stride + k] = tables.taus[k] * work.known[tables.poissons[k]], 0.0
    else:
        # The fit kernel's output is made in any case, and the others take what they need from it.
        whole, nll = out if kernel == _FIT else work.out, 0.0
        if kernel != _VALUE or not _recall_means(work):
            set_means(tables, work)
            _note_means(work, kernel == _VALUE)
        if kernel == _BINS:
            _clip(tables, work, out)
        else:
            nll = _of_bins(tables, work, counts, kernel == _FIT, whole)
            nll += _of_constraints(tables, work, centres, counts, stride, whole)
            out[NLL] = out[GENERATING_NLL] = nll
        if kernel != _VALUE:
            set_jacobian(tables, work, whole)
        if kernel == _FIT:
            _add_gradient_of_bins(tables, work, out)
        for b in range(tables.bins if kernel == _BINS else 0):
            out[stride + b] = whole[tables.at.jacobian + b * tables.stride]


@inlined
def _recall_means(work: Scratch) -> bool:
    """Every frequentist toy is weighed at the same few values, and the means depend on nothing else."""
    entry, same = abs(as_bits(work.known[POI]) >> 1) % SEEN, True
    for i in range(work.seen.shape[1]):
        same &= work.seen[entry, i] == work.known[i]
    for b in range(len(work.by_bin.raw) if same else 0):
        work.by_bin.raw[b] = work.seen_means[entry, b]
    return same


@inlined
def _note_means(work: Scratch, wanted: bool) -> None:
    entry = abs(as_bits(work.known[POI]) >> 1) % SEEN
    for i in range(work.seen.shape[1] if wanted else 0):
        work.seen[entry, i] = work.known[i]
    for b in range(len(work.by_bin.raw) if wanted else 0):
        work.seen_means[entry, b] = work.by_bin.raw[b]


@inlined
def _measurements(tables: Tables, work: Scratch, terms: FormulaTerms, out: Floats) -> None:
    """Between the channels' totals and their derivatives, which bins do not need."""
    channels = _channels(tables, terms)
    first = channels + terms.measurements
    for m in range(len(tables.gaussians.slot)):
        out[first + m] = _deviation(tables, work, m)
    for c in range(channels):
        out[c] = out[first + len(tables.gaussians.slot) + c] = 0.0


@inlined
def _deviation(tables: Tables, work: Scratch, m: int) -> float:
    """Of the m-th Gaussian constraint's parameter from its centre, in widths."""
    gaussians = tables.gaussians
    return float((work.known[gaussians.slot[m]] - gaussians.centre[m]) * gaussians.per_width[m])


@inlined
def _channels(tables: Tables, terms: FormulaTerms) -> int:
    return terms.channels + (2 if len(tables.poissons) else 1)


@inlined
def _clip(tables: Tables, work: Scratch, out: Floats) -> None:
    for b in range(tables.bins):
        out[b] = tables.bin_floor[b] if work.by_bin.raw[b] < tables.bin_floor[b] else work.by_bin.raw[b]
        work.by_bin.live[b] = 0.0 if work.by_bin.raw[b] < min(tables.bin_floor[b], 0.0) else 1.0


@inlined
def _of_bins(tables: Tables, work: Scratch, counts: Floats, fitting: bool, out: Floats) -> float:
    """The NLL. Sets each bin's mean, weight and residual."""
    nll = 0.0
    for b in range(tables.bins):
        count = counts[b]
        mean, clipped = work.by_bin.raw[b], work.by_bin.raw[b] < tables.bin_floor[b]
        # A fit would be stranded on the plateau that clipping gives a bin with events: it sees the wall.
        if clipped and not (fitting and count > 0 and mean < 0):
            mean = tables.bin_floor[b]
        work.by_bin.live[b] = 0.0 if clipped and count == 0 else 1.0
        nll += mean - count * math.log(mean + FLOOR) if count > 0 else mean
        inverse = 1 / (mean + FLOOR) if count > 0 else 0.0
        out[tables.at.means + b], out[tables.at.weights + b] = mean, count * inverse * inverse
        work.by_bin.residual[b] = work.by_bin.live[b] - count * inverse
    for b in range(tables.bins, len(tables.bin_floor)):
        out[tables.at.means + b], out[tables.at.weights + b], work.by_bin.live[b] = (
            work.by_bin.raw[b],
            0.0,
            1.0,
        )
    return nll


@inlined
def _of_constraints(
    tables: Tables, work: Scratch, centres: Floats, counts: Floats, stride: int, out: Floats
) -> float:
    """The NLL. Sets the gradient and the diagonal."""
    for i in range(0, tables.size, WIDTH):
        store(out, tables.at.gradient + i, 0.0)
        store(out, tables.at.diagonal + i, 0.0)
    gaussians, squares, nll = tables.gaussians, 0.0, 0.0
    for m in range(len(tables.gaussians.slot)):
        i, per_width, asymmetry = gaussians.slot[m], gaussians.per_width[m], gaussians.asymmetry[m]
        offset = _deviation(tables, work, m) - centres[m]
        side = asymmetry if offset < 0 else 1.0
        squares += side * offset * offset
        out[tables.at.gradient + i], out[tables.at.diagonal + i] = (
            side * per_width * offset,
            side * per_width**2,
        )
    for k in range(len(tables.poissons)):
        i, tau, count = tables.poissons[k], tables.taus[k], counts[stride + k]
        mean = tau * work.known[i]
        nll += mean - count * math.log(mean + FLOOR) if count > 0 else mean
        inverse = tau / (mean + FLOOR) if count > 0 else 0.0
        out[tables.at.gradient + i], out[tables.at.diagonal + i] = (
            tau - count * inverse,
            count * inverse * inverse,
        )
    return nll + squares / 2


@inlined
def _add_gradient_of_bins(tables: Tables, work: Scratch, out: Floats) -> None:
    for i in range(0, tables.stride, WIDTH):
        sums = load(out, tables.at.gradient + i)
        for b in range(tables.bins):
            sums += work.by_bin.residual[b] * load(out, tables.at.jacobian + b * tables.stride + i)
        store(out, tables.at.gradient + i, sums)
    for i in range(tables.wide, tables.size):
        out[tables.at.gradient + i] += work.by_bin.residual[tables.owner[i]] * out[tables.at.slopes + i]


@inlined
def _add_formulas(kernel: int, tables: Tables, terms: FormulaTerms, out: Floats) -> None:
    """Adds what the formulas' kernel has written to what the templates' has."""
    theirs = terms.out[kernel]
    if kernel == _MEANS:
        channels, slopes = _channels(tables, terms), terms.channels + terms.measurements
        for c in range(terms.channels):
            out[c], out[channels + terms.measurements + len(tables.gaussians.slot) + c] = (
                theirs[c],
                theirs[slopes + c],
            )
        for m in range(terms.measurements):
            out[channels + m] = theirs[terms.channels + m]
        return
    out[NLL] += theirs[NLL]
    if kernel == _VALUE:
        out[GENERATING_NLL] += theirs[GENERATING_NLL]
        return
    for i in range(tables.at.gradient, tables.at.gradient + terms.dense):
        out[i] += theirs[i]
    for i in range(terms.block, terms.block + terms.dense * terms.dense):
        out[i] = theirs[i]


@inlined
def _outputs(kernel: int, stride: int, tables: Tables, work: Scratch, terms: FormulaTerms) -> int:
    if kernel == _MEANS:
        return 2 * _channels(tables, terms) + terms.measurements + len(tables.gaussians.slot)
    return len(work.out) if kernel == _FIT else 2 if kernel == _VALUE else 2 * stride


@Entry
def evaluate(
    kernel: int,
    values: int,
    centres: int,
    x: int,
    counts: int,
    sizes: int,
    stride: int,
    out: int,
    tables: Tables,
    work: Scratch,
    terms: FormulaTerms,
) -> None:
    """The arrays come as addresses."""
    copy(reals_at(values, tables.size), work.known)
    results = reals_at(out, _outputs(kernel, stride, tables, work, terms))
    if kernel == _MEANS:
        _measurements(tables, work, terms, results)
    else:
        own_centres = reals_at(centres + 8 * terms.measurements, len(tables.gaussians.slot))
        own_counts = reals_at(counts + 8 * terms.channels * stride, stride + len(tables.poissons))
        _evaluate(kernel, own_centres, own_counts, stride, results, tables, work)
    if kernel <= _MEANS and terms.kernels[kernel]:
        call(
            terms.kernels[kernel], values, centres, x, counts, sizes, stride, address(terms.out[kernel], 0), 0
        )
        _add_formulas(kernel, tables, terms, results)
