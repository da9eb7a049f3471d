"""LLVM instructions on one number or on a vector of them, with an exp, a log and an erfc that vectorise."""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erfcx

#: The same on every processor, so that sums are taken in the same order.
LANES = 8
ATTRIBUTES = 'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
MANTISSA, EXPONENT_ONE = (1 << 52) - 1, 1023 << 52
_LN2_HIGH = float(np.float32(math.log(2)))
_LN2_LOW = -1.904654299957768e-09  # ln 2 - _LN2_HIGH


def _exp_series(degree: int) -> list[float]:
    """From a Chebyshev fit of (e^r - 1 - r) / r² on |r| ≤ ln(2) / 2: near minimax, and exact at r = 0."""
    rest = np.polynomial.Polynomial([1 / math.factorial(k + 2) for k in range(18)])
    fitted = np.polynomial.Chebyshev.interpolate(rest, degree - 2, domain=[-0.3467, 0.3467])
    return [1.0, 1.0, *fitted.convert(kind=np.polynomial.Polynomial).coef]


# (1 + 2x) exp(x²) erfc(x) is smooth in t = (x - K) / (x + K) for all x ≥ 0 (Shepherd and Laframboise).
_K = 3.75
_ERFC = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(lambda t: (1 + 2 * (x := _K * (1 + t) / (1 - t))) * erfcx(x), 21)
)

#: Several vectors, so that their sums do not wait for each other. Arrays have so much room to spare.
CONVOLVED_AT_ONCE = 32
#: out[j] = Σ a[j + k] b[k] for j < size and k < reach; added to what is there if `more`.
CONVOLVE = """
define internal void @convolve(ptr %out, ptr %a, ptr %b, i64 %size, i64 %reach, i1 %more) noinline #0 {
entry:
br label %block
block:
%j = phi i64 [0, %entry], [%next_j, %done]
%target = getelementptr double, ptr %out, i64 %j
%before = load <N x double>, ptr %target, align 8
%start = select i1 %more, <N x double> %before, <N x double> zeroinitializer
%from = getelementptr double, ptr %a, i64 %j
br label %term
term:
%k = phi i64 [0, %block], [%next_k, %term]
%sum = phi <N x double> [%start, %block], [%next_sum, %term]
%at_a = getelementptr double, ptr %from, i64 %k
%at_b = getelementptr double, ptr %b, i64 %k
%many = load <N x double>, ptr %at_a, align 8
%one = load double, ptr %at_b, align 8
%first = insertelement <N x double> poison, double %one, i32 0
%all = shufflevector <N x double> %first, <N x double> poison, <N x i32> zeroinitializer
%product = fmul contract <N x double> %many, %all
%next_sum = fadd contract <N x double> %sum, %product
%next_k = add i64 %k, 1
%more_terms = icmp slt i64 %next_k, %reach
br i1 %more_terms, label %term, label %done
done:
store <N x double> %next_sum, ptr %target, align 8
%next_j = add i64 %j, N
%more_blocks = icmp slt i64 %next_j, %size
br i1 %more_blocks, label %block, label %end
end:
ret void
}""".replace("N", str(CONVOLVED_AT_ONCE))


def literal(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex().upper()}"


class Arithmetic:
    """Instructions on one number, or on a vector of them."""

    element, whole_element, fraction_bits, bias = "double", "i64", 52, 1023
    dtype: np.dtype = np.dtype("f8")
    #: The range of exp's argument, ln 2 in parts, and the series of exp and of log.
    exp_range: tuple[float, float] = (-700.0, 700.0)
    ln2: tuple[float, ...] = (_LN2_HIGH, _LN2_LOW)
    exp_series, log_terms = _exp_series(10), 10
    #: A sum of logarithms takes terms between this and its inverse.
    tiny = 1e-300

    def __init__(self, emit: Callable[[str], str], lanes: int) -> None:
        self.emit, self.lanes = emit, lanes
        self.real, self.integer, self.truth = (
            kind if lanes == 1 else f"<{lanes} x {kind}>" for kind in (self.element, self.whole_element, "i1")
        )
        self.mantissa, self.one = (1 << self.fraction_bits) - 1, self.bias << self.fraction_bits

    def number(self, value: float) -> str:
        text = literal(float(self.dtype.type(value)))
        return text if self.lanes == 1 else f"splat ({self.element} {text})"

    def whole(self, value: int) -> str:
        return str(value) if self.lanes == 1 else f"splat ({self.whole_element} {value})"

    def spread(self, number: str, element: str = "") -> str:
        element = element or self.element
        kind = f"<{self.lanes} x {element}>"
        first = self.emit(f"insertelement {kind} poison, {element} {number}, i32 0")
        return self.emit(f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer")

    def intrinsic(self, name: str, a: str) -> str:
        suffix = f"{'' if self.lanes == 1 else f'v{self.lanes}'}f{8 * self.dtype.itemsize}"
        return self.emit(f"call {self.real} @llvm.{name}.{suffix}({self.real} {a})")

    def size(self, a: str) -> str:
        return self.intrinsic("fabs", a)

    def op(self, name: str, a: str, b: str | float) -> str:
        return self.emit(f"{name} contract {self.real} {a}, {b if isinstance(b, str) else self.number(b)}")

    def bits(self, name: str, a: str, b: str | int) -> str:
        return self.emit(f"{name} {self.integer} {a}, {b if isinstance(b, str) else self.whole(b)}")

    def test(self, name: str, a: str, b: str | float) -> str:
        return self.emit(f"fcmp {name} {self.real} {a}, {b if isinstance(b, str) else self.number(b)}")

    def select(self, test: str, a: str | float, b: str | float) -> str:
        a, b = (v if isinstance(v, str) else self.number(v) for v in (a, b))
        return self.emit(f"select {self.truth} {test}, {self.real} {a}, {self.real} {b}")

    def as_bits(self, a: str) -> str:
        return self.emit(f"bitcast {self.real} {a} to {self.integer}")

    def as_real(self, a: str) -> str:
        return self.emit(f"bitcast {self.integer} {a} to {self.real}")

    def polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """Estrin's scheme: its chain of dependent steps is shorter than Horner's."""
        terms = [self.number(c) for c in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd = terms[-1:] if len(terms) % 2 else []
            terms = [self.op("fadd", self.op("fmul", b, x), a) for a, b in pairs] + odd
            x = self.op("fmul", x, x)
        return terms[0]

    def exp(self, a: str) -> str:
        """Saturates at the ends of its range, so that nothing downstream is subnormal or infinite."""
        low, high = self.exp_range
        a = self.select(self.test("olt", a, low), low, a)
        r = a = self.select(self.test("ogt", a, high), high, a)
        rounder = 1.5 * 2.0**self.fraction_bits + self.bias
        shifted = self.op("fadd", self.op("fmul", a, 1 / math.log(2)), rounder)
        k = self.op("fsub", shifted, rounder)
        for part in self.ln2:
            r = self.op("fsub", r, self.op("fmul", k, part))
        scale = self.as_real(self.bits("shl", self.as_bits(shifted), self.fraction_bits))
        return self.op("fmul", self.polynomial(r, self.exp_series), scale)

    def log(self, a: str) -> str:
        # a = m 2^k with m between √½ and √2; ln m = 2 artanh((m - 1) / (m + 1)).
        root_half = int.from_bytes(self.dtype.type(math.sqrt(0.5)).tobytes(), sys.byteorder)
        moved = self.bits("add", self.as_bits(a), self.one - root_half)
        k = self.op("fsub", self.small_real(self.bits("lshr", moved, self.fraction_bits)), float(self.bias))
        m = self.as_real(self.bits("add", self.bits("and", moved, self.mantissa), root_half))
        t = self.op("fdiv", self.op("fsub", m, 1.0), self.op("fadd", m, 1.0))
        series = self.polynomial(self.op("fmul", t, t), [2 / (2 * n + 1) for n in range(self.log_terms)])
        value = self.op("fadd", self.op("fmul", k, math.log(2)), self.op("fmul", t, series))
        special = self.select(self.test("oeq", a, 0.0), -math.inf, math.nan)
        return self.select(
            self.test("ogt", a, 0.0), self.select(self.test("olt", a, math.inf), value, a), special
        )

    def erfc(self, a: str) -> str:
        """To 1e-13 of its value."""
        below = self.test("olt", a, 0.0)
        x = self.select(below, self.op("fmul", a, -1.0), a)
        x = self.select(self.test("ogt", x, 26.0), 26.0, x)
        wide, far = self.op("fadd", x, _K), self.op("fadd", self.op("fmul", x, 2.0), 1.0)
        inverse = self.op("fdiv", self.number(1.0), self.op("fmul", wide, far))
        t = self.op("fmul", self.op("fmul", self.op("fsub", x, _K), far), inverse)
        scale = self.op(
            "fmul", self.exp(self.op("fmul", self.op("fmul", x, x), -1.0)), self.op("fmul", wide, inverse)
        )
        tail = self.select(
            self.test("oeq", x, 26.0), 0.0, self.op("fmul", self.polynomial(t, _ERFC.tolist()), scale)
        )
        return self.select(below, self.op("fsub", self.number(2.0), tail), tail)

    def small_real(self, whole: str) -> str:
        """A small whole number as a real, without the conversion that AVX2 lacks."""
        bits = self.fraction_bits
        return self.op("fsub", self.as_real(self.bits("or", whole, self.bias + bits << bits)), 2.0**bits)

    def each(self, a: str, function: Callable[[str], str]) -> str:
        if self.lanes == 1:
            return function(a)
        result = "poison"
        for lane in range(self.lanes):
            value = function(self.emit(f"extractelement {self.real} {a}, i32 {lane}"))
            result = self.emit(f"insertelement {self.real} {result}, double {value}, i32 {lane}")
        return result

    def sums(self, vectors: list[str]) -> list[str]:
        """The sum of each vector's lanes. Eight at a time share their shuffles."""
        found = []
        for first in range(0, len(vectors), self.lanes):
            group = vectors[first : first + self.lanes]
            totals = self.totals(group)
            found += [self.emit(f"extractelement {self.real} {totals}, i32 {i}") for i in range(len(group))]
        return found

    def totals(self, vectors: list[str]) -> str:
        """Its n-th lane is the sum of the n-th vector's lanes."""
        for width in (1, 2, 4):
            low = [i + (self.lanes - width if i & width else 0) for i in range(self.lanes)]
            pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
            vectors = [
                self.op("fadd", self._shuffle(a, b, low), self._shuffle(a, b, [i + width for i in low]))
                for a, b in pairs
            ]
        return vectors[0]

    def transposed(self, vectors: list[str]) -> list[str]:
        for width in (1, 2, 4):
            low = [i + (self.lanes - width if i & width else 0) for i in range(self.lanes)]
            vectors = [
                self._shuffle(vectors[n & ~width], vectors[n | width], [i + (n & width) for i in low])
                for n in range(self.lanes)
            ]
        return vectors

    def _shuffle(self, a: str, b: str, lanes: list[int]) -> str:
        picks = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(f"shufflevector {self.real} {a}, {self.real} {b}, <{len(lanes)} x i32> <{picks}>")

    def joined(self, a: str, b: str) -> str:
        return self._shuffle(a, b, list(range(2 * self.lanes)))

    def in_eights(self, a: str) -> list[str]:
        if self.lanes == LANES:
            return [a]
        return [self._shuffle(a, a, list(range(n, n + LANES))) for n in range(0, self.lanes, LANES)]

    def as_double(self, a: str) -> str:
        return (
            a if self.element == "double" else self.emit(f"fpext {self.real} {a} to <{self.lanes} x double>")
        )

    def product(self, a: str) -> str:
        """Of a vector's lanes."""
        for width in (4, 2, 1):
            a = self.op("fmul", a, self._shuffle(a, a, [i ^ width for i in range(self.lanes)]))
        return self.emit(f"extractelement {self.real} {a}, i32 0")


class Rough(Arithmetic):
    """Its exp and log are good to 3e-10."""

    ln2, exp_series, log_terms = (math.log(2),), _exp_series(7), 6


class Single(Arithmetic):
    """Its exp overflows to infinity, and stops far enough above the subnormal numbers for products."""

    element, whole_element, dtype, fraction_bits, bias = "float", "i32", np.dtype("f4"), 23, 127
    exp_range, ln2, exp_series, log_terms, tiny = (-60.0, 88.7), (math.log(2),), _exp_series(5), 4, 1e-20
