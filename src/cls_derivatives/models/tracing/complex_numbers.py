"""TensorFlow's operations on complex numbers, as pairs of formulas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...likelihood import formula as f
from ...likelihood.formula import Formula, NotCompilable, apply


@dataclass(frozen=True)
class Complex:
    real: Formula
    imag: Formula

    @classmethod
    def of(cls, value: Any) -> Complex:
        if isinstance(value, Complex):
            return value
        if isinstance(value, Formula):
            return cls(value, f.ZERO)
        return cls(f.constant(value.real), f.constant(value.imag))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: Complex) -> Complex:
        return Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def squared_size(self) -> Formula:
        return self.real * self.real + self.imag * self.imag

    def inverse(self) -> Complex:
        return Complex(self.real / self.squared_size(), -self.imag / self.squared_size())


def _exp(a: Complex) -> Complex:
    size = apply("exp", a.real)
    return Complex(size * apply("cos", a.imag), size * apply("sin", a.imag))


def _power(a: Complex, exponent: Complex) -> Complex:
    if exponent.imag is not f.ZERO or exponent.real.op != "constant" or exponent.real.data not in range(9):
        raise NotCompilable("it raises a complex number to a power that is no small whole number")
    result = Complex.of(1.0)
    for _ in range(int(exponent.real.data)):
        result *= a
    return result


#: Every argument comes as a `Complex`, also a real one.
OPERATIONS: dict[str, Callable[..., Complex | Formula]] = {
    **dict.fromkeys(("Add", "AddV2"), lambda a, b: a + b),
    **dict.fromkeys(("Div", "RealDiv"), lambda a, b: a * b.inverse()),
    **dict.fromkeys(("Inv", "Reciprocal"), Complex.inverse),
    **dict.fromkeys(
        ("Select", "SelectV2"),
        lambda test, a, b: Complex(f.where(test.real, a.real, b.real), f.where(test.real, a.imag, b.imag)),
    ),
    "Sub": lambda a, b: a + -b,
    "Neg": lambda a: -a,
    "Mul": lambda a, b: a * b,
    "Square": lambda a: a * a,
    "Pow": _power,
    "Exp": _exp,
    "Cast": lambda a: a,
    "Complex": lambda a, b: Complex(a.real, b.real),
    "Conj": lambda a: Complex(a.real, -a.imag),
    "Real": lambda a: a.real,
    "Imag": lambda a: a.imag,
    "ComplexAbs": lambda a: apply("sqrt", a.squared_size()),
}
