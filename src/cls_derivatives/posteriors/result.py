"""Everything that follows from the curves of one test statistic."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..arrays import Array, Floats
from ..curves.curve import Curve, Curves
from ..errors import InputError, RangeError
from .grid import table_grid
from .posterior import Function, Posterior, Replicated

LEVELS = (0.9, 0.95)
BANDS = (-2, -1, 0, 1, 2)
COLUMNS = ("clsb", "clb", "cls", "delta", "phi", "epsilon", "chi2_delta", "chi2_phi")
_NAMES = {"cls": "CLs", "clsb": "CLs+b"}


@dataclass(frozen=True)
class Limit:
    """An upper limit and its error. `band` is None if observed, else the number of σ from the median."""

    estimator: str
    cl: float
    value: float
    error: float
    band: int | None = None
    extrapolated: bool = False

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True)
class Points:
    """The values that a curve was made from, to draw under it."""

    s: Floats
    value: Floats
    error: Floats | None = None


@dataclass(frozen=True)
class CrossCheck:
    """Another method's density of s, normalised to one over s ≥ 0, and its limits."""

    label: str
    s: Floats
    density: Floats
    limits: list[Limit] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(repr=False, eq=False)
class Result:
    """CL curves, δ, φ, ε, χ² and limits. Each function is vectorised, and has `.error(s)`."""

    curves: Curves
    replicas: Sequence[Curves] = ()
    #: Turns the scatter of the replicas into an error; see `Replicated`.
    inflation: float = 1.0
    name: str = "result"
    poi: str = "s"
    warnings: list[str] = field(default_factory=list)
    #: By column: clsb, clb, cls.
    points: dict[str, Points] = field(default_factory=dict)
    cross_checks: dict[str, CrossCheck] = field(default_factory=dict)
    #: More facts for result.json, in plain JSON types.
    details: dict[str, Any] = field(default_factory=dict)
    #: Whether a limit may lie beyond the measured range (it is then marked). Never for toys.
    extrapolates: bool = False
    #: By estimator, (s, error of ln CL) that the replicas do not show, such as steps between knots.
    interpolation_error: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def _all(self) -> Replicated[Curves]:
        return Replicated(self.curves, self.replicas, self.inflation)

    @property
    def is_combination(self) -> bool:
        """If so, `cls` is the share of the posterior above s, and `clsb` that of the likelihood."""
        return self.details.get("kind") == "combination"

    def knows(self, column: str) -> bool:
        """Whether the curves determine this one of `COLUMNS`."""
        clsb, cls = self.curves.clsb is not None, self.curves.cls is not None
        if column == "clb":
            return self.curves.clb is not None or (clsb and cls)
        if column == "epsilon":
            return clsb and cls
        return clsb if column in ("clsb", "delta", "chi2_delta") else cls

    @cached_property
    def delta(self) -> Posterior:
        """δ = -dCLs+b/ds."""
        return Posterior(self._curve("clsb"))

    @cached_property
    def phi(self) -> Posterior:
        """φ = -dCLs/ds, on s ≥ 0."""
        return Posterior(self._curve("cls"))

    @property
    def chi2_delta(self) -> Function[Curve]:
        return self.delta.chi2

    @property
    def chi2_phi(self) -> Function[Curve]:
        return self.phi.chi2

    @property
    def clsb(self) -> Function[Curve]:
        return Function(self.delta.curves, Curve.__call__)

    @property
    def cls(self) -> Function[Curve]:
        return Function(self.phi.curves, lambda curve, s: np.where(s < 0, np.nan, curve(s)))

    @property
    def clb(self) -> Function[Curves]:
        return self._of_both("clb", _clb)

    @property
    def epsilon(self) -> Function[Curves]:
        """ε = φ/δ, the prior that turns δ into φ."""
        return self._of_both("epsilon", _epsilon)

    def expected(self, band: int = 0, estimator: str = "cls") -> Posterior:
        """The posterior of the outcome expected without signal; `.curve` is its CL curve."""
        return Posterior(self._curve(estimator, band))

    @property
    def posterior(self) -> Posterior | None:
        """δ, or φ where only CLs is known; None in a blind analysis."""
        return self.delta if self.knows("delta") else self.phi if self.knows("phi") else None

    @property
    def mode(self) -> float | None:
        return self.posterior.mode if self.posterior else None

    @property
    def mode_error(self) -> float | None:
        return self.posterior.mode_error if self.posterior else None

    @property
    def p0(self) -> float | None:
        """The background p-value, with ties where they are known; else `p0_paper`."""
        return _p0(self.curves)

    @property
    def p0_error(self) -> float | None:
        return None if self.p0 is None else float(self._all.error_of(_p0))

    @property
    def p0_paper(self) -> float | None:
        """1 - CLb(s → 0), which leaves out outcomes tied with the data."""
        return _p0_paper(self.curves)

    @property
    def p0_paper_error(self) -> float | None:
        return None if self.p0_paper is None else float(self._all.error_of(_p0_paper))

    @property
    def significance(self) -> float | None:
        return None if self.p0 is None else float(-ndtri(self.p0))

    @property
    def significance_error(self) -> float | None:
        if self.p0 is None:
            return None
        return float(self._all.error_of(lambda curves: -ndtri(_p0(curves))))

    def limit(self, cl: float = 0.95, estimator: str = "cls", band: int | None = None) -> Limit:
        """The upper limit from `cls` or `clsb`: observed, or expected `band` σ from the median."""
        if not 0 < cl < 1:
            raise InputError(f"A confidence level must lie between 0 and 1 (0.95 for 95%), not {cl}.")
        estimator = "cls" if estimator == "posterior" else estimator
        posterior = Posterior(self._curve(estimator, band))
        curve, value = posterior.curve, float(posterior.quantile(cl))
        low, high = curve.measured
        outside = not low <= value <= high
        if not np.isfinite(value) or (outside and not self.extrapolates):
            edge = high if value > high else low
            raise RangeError(
                f"No {'observed' if band is None else f'expected ({band:+d}σ)'} {_NAMES[estimator]} limit at "
                f"{cl * 100:g}%: the curve is {curve(edge):.3g} at {self.poi} = {edge:.6g}, the "
                f"{'upper' if value > high else 'lower'} end of its range."
            )
        error = float(posterior.quantile_error(cl))
        if band is None and estimator in self.interpolation_error:
            wiggle = np.interp(value, *self.interpolation_error[estimator])
            error = float(np.hypot(error, wiggle * (1 - cl) / curve.density(value)))
        name = "posterior" if self.is_combination and estimator == "cls" else estimator
        return Limit(name, cl, value, error, band, outside)

    def limits(self, levels: Sequence[float] = LEVELS) -> list[Limit]:
        """Every observed limit that the curves give."""
        names = ["cls"] if self.is_combination else list(_NAMES)
        return self._found([(cl, name, None) for name in names if self.knows(name) for cl in levels])

    def expected_limits(self, levels: Sequence[float] = LEVELS) -> list[Limit]:
        """Every expected CLs limit that the curves give."""
        return self._found([(cl, "cls", band) for cl in levels for band in sorted(self.curves.expected)])

    def grid(self, rows: int = 401) -> Floats:
        """Round, even values of s, zero among them, over the range that holds the curves."""
        observed = [curve for curve in (self.curves.clsb, self.curves.cls) if curve is not None]
        expected = list(self.curves.expected.values())
        return table_grid(observed or expected, expected, rows, self.extrapolates)

    def table(self, s: Floats | None = None) -> dict[str, Array]:
        """Columns by name, with `<name>_error` beside each. NaN where a value is undefined."""
        s = self.grid() if s is None else np.asarray(s, dtype=float)
        values: dict[str, Array] = {"s": s}
        errors: dict[str, Array] = {}
        for name in COLUMNS:
            values[name], errors[f"{name}_error"] = np.full((2, len(s)), np.nan)
            if self.knows(name):
                function = getattr(self, name)
                defined = s >= (0 if name in ("phi", "chi2_phi") else -np.inf)
                values[name][defined] = function(s[defined])
                errors[f"{name}_error"][defined] = function.error(s[defined])
        values |= errors
        for band in sorted(self.curves.expected):
            name = "cls_expected" + (f"_{'m' if band < 0 else 'p'}{abs(band)}" if band else "")
            expected = Function(self._curve("cls", band), lambda c, s: np.where(s < 0, np.nan, c(s)))
            values[name], values[f"{name}_error"] = expected(s), expected.error(s)
        for name, check in self.cross_checks.items():
            values[name] = np.interp(s, check.s, check.density, left=np.nan, right=np.nan)
        outside = np.zeros(len(s), dtype=bool)
        main = self.curves.cls if self.posterior else self.curves.expected.get(0)
        for curve, start in ((self.curves.clsb, -np.inf), (main, 0.0)):
            if curve is not None:
                outside |= (s >= start) & ((s < curve.measured[0]) | (s > curve.measured[1]))
        values["extrapolated"] = outside.astype(int)
        return values

    def __repr__(self) -> str:
        lines = [f"Result {self.name!r} for {self.poi}"]
        if self.mode is not None:
            lines.append(f"  mode {self.mode:.4g} ± {self.mode_error:.2g}")
        if self.p0 is not None:
            lines.append(f"  p0 {self.p0:.3g} ± {self.p0_error:.2g}")
        for limit in self.limits() + self.expected_limits([0.95]):
            kind = "observed" if limit.band is None else f"expected {limit.band:+d}σ"
            lines.append(f"  {limit.estimator} {limit.cl:.0%} {kind}: {limit.value:.5g} ± {limit.error:.2g}")
        return "\n".join(lines + [f"  warning: {text}" for text in self.warnings])

    def _found(self, wanted: list[tuple[float, str, int | None]]) -> list[Limit]:
        limits = []
        for cl, estimator, band in wanted:
            try:
                limits.append(self.limit(cl, estimator, band))
            except RangeError:
                continue
        return limits

    def _curve(self, estimator: str, band: int | None = None) -> Replicated[Curve]:
        if estimator not in _NAMES:
            raise InputError(f"The estimator is 'cls' or 'clsb', not '{estimator}'.")

        def pick(curves: Curves) -> Curve | None:
            if band is None:
                return curves.cls if estimator == "cls" else curves.clsb
            return (curves.expected if estimator == "cls" else curves.expected_clsb).get(band)

        best = pick(self.curves)
        if best is None:
            kind = "observed" if band is None else f"expected ({band:+d}σ)"
            raise InputError(f"The result '{self.name}' has no {kind} {_NAMES[estimator]} curve.")
        return Replicated(best, [c for c in map(pick, self.replicas) if c is not None], self.inflation)

    def _of_both(self, column: str, formula: Callable[[Curves, Floats], Floats]) -> Function[Curves]:
        if not self.knows(column):
            raise InputError(f"{column} needs both CLs and CLs+b; the result '{self.name}' lacks one.")
        return Function(self._all, formula)


def _clb(curves: Curves, s: Floats) -> Floats:
    known = np.interp(s, *curves.clb) if curves.clb else np.nan * s
    if curves.clsb is None or curves.cls is None:
        return known
    ratio = np.exp(np.minimum(curves.clsb.log_level(s) - curves.cls.log_level(s), 0.0))
    return np.where(s < 0, known, ratio)


def _epsilon(curves: Curves, s: Floats) -> Floats:
    if curves.clsb is None or curves.cls is None:
        return np.nan * s
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(s < 0, np.nan, np.exp(curves.cls.log_density(s) - curves.clsb.log_density(s)))


def _p0_paper(curves: Curves) -> float | None:
    if curves.clsb is None or curves.clsb.lower > 0:
        return None
    return float(-np.expm1(curves.clsb.log_level(0.0)))


def _p0(curves: Curves) -> float | None:
    return _p0_paper(curves) if curves.p0 is None else curves.p0
