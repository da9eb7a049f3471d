"""Everything that follows from the curves of one test statistic."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..arrays import Array, Floats
from ..errors import InputError, RangeError
from . import formulas
from .curves.curve import Curve, Curves
from .curves.p_value_curve import PValueCurve
from .grid import grid_of
from .posterior import Function, Posterior, Replicated
from .ranges import Range, excluded_ranges, unified_interval
from .recommended import RecommendedChi2
from .records import CrossCheck, Limit, Points
from .table import tabulate

LEVELS = (0.9, 0.95)
BANDS = (-2, -1, 0, 1, 2)
INTERVAL_LEVELS = (0.683, 0.9, 0.95)
_NAMES = {"cls": "CLs", "clsb": "CLs+b"}
RISES_AGAIN = (
    "CLs rises again at larger values of the parameter, so the result is an excluded range, not an upper "
    "limit. δ, φ, ε and χ² describe only the first falling branch: they are no posterior or likelihood."
)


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
    #: The run's χ² for global fits, where a model gave one; see `chi2`.
    recommended: RecommendedChi2 | None = None
    #: False if nobody chose this statistic among a run's, so that it stands for the whole run.
    named: bool = True
    #: The names of the model's constrained parameters, which a combination takes as independent.
    constrained: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.rises_again and RISES_AGAIN not in self.warnings:
            self.warnings = [*self.warnings, RISES_AGAIN]

    @property
    def rises_again(self) -> bool:
        """Whether CLs is not monotonic. If so there is no upper limit; see `excluded`."""
        return self.curves.full_cls is not None or bool(self.curves.full_expected)

    @property
    def bands(self) -> list[int]:
        """The expected outcomes that are known, in σ from the median."""
        return sorted({*self.curves.expected, *self.curves.full_expected})

    def end_of(self, column: str) -> float:
        """Above this s the column is undefined, because the first falling branch has ended."""
        ends = [c.measured[1] for c in (self.curves.clsb, self.curves.cls) if c is not None]
        whole = not self.rises_again or (column == "cls" and self.curves.full_cls is not None)
        return np.inf if whole else min(ends, default=np.inf)

    @cached_property
    def _all(self) -> Replicated[Curves]:
        return Replicated(self.curves, self.replicas, self.inflation)

    @property
    def is_combination(self) -> bool:
        """If so, `cls` is the share of the posterior above s, and `clsb` that of the likelihood."""
        return self.details.get("kind") == "combination"

    def knows(self, column: str) -> bool:
        """Whether the curves determine this column of the table."""
        clsb, cls = self.curves.clsb is not None, self.curves.cls is not None
        if column == "cls" and self.curves.full_cls is not None:
            return True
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
    def chi2(self) -> RecommendedChi2:
        """The χ² for global fits. All statistics of a run share it."""
        return self.recommended or self.own_chi2

    @property
    def own_chi2(self) -> RecommendedChi2:
        """From this result's δ, or from φ where only CLs is known."""
        if self.posterior is None:
            raise InputError(f"The result '{self.name}' has no observed curve, so it has no χ².")
        return RecommendedChi2(self.name, "delta" if self.knows("delta") else "phi", self.posterior.curves)

    def chi2_profile(self, s: ArrayLike) -> Any:
        """The profile likelihood's χ²; NaN where there is no model, as for a published curve."""
        return self.chi2.of_profile_likelihood(s)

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
    def cls(self) -> Function[Curve] | PValueCurve:
        if self.curves.full_cls is not None:
            return self.curves.full_cls
        return Function(self.phi.curves, lambda curve, s: np.where(s < 0, np.nan, curve(s)))

    @property
    def clb(self) -> Function[Curves]:
        return self._of_both("clb", formulas.clb)

    @property
    def epsilon(self) -> Function[Curves]:
        """ε = φ/δ, the prior that turns δ into φ."""
        return self._of_both("epsilon", formulas.epsilon)

    @property
    def p_feldman_cousins(self) -> PValueCurve:
        """The p-value of s in the unified ordering, also called 1 - CL."""
        if self.curves.feldman_cousins is None:
            raise InputError(f"The result '{self.name}' has no Feldman–Cousins p-values.")
        return self.curves.feldman_cousins

    def confidence_intervals(self, levels: Sequence[float] = INTERVAL_LEVELS) -> list[Range]:
        """The Feldman–Cousins interval at each level; none unless the curves hold `feldman_cousins`."""
        p_values = self.curves.feldman_cousins
        return [unified_interval(p_values, _checked(cl)) for cl in levels] if p_values else []

    def excluded(self, cl: float = 0.95, band: int | None = None) -> list[Range]:
        """The ranges with CLs < 1 - cl: observed, or expected `band` σ from the median.

        Where CLs only falls, that is one range: from the upper limit, with `high` None.
        """
        if not self.rises_again:
            limit = self.limit(cl, band=band)
            return [Range(cl, limit.value, None, limit.error, None, band)]
        p_values = self.curves.full_cls if band is None else self.curves.full_expected.get(band)
        if p_values is None:
            raise InputError(f"The result '{self.name}' has no {_outcome(band)} CLs curve.")
        return excluded_ranges(p_values, _checked(cl), band)

    def exclusions(self, levels: Sequence[float] = LEVELS) -> list[Range]:
        """Every excluded range, observed and expected, of a result that `rises_again`."""
        bands = [*([None] if self.curves.full_cls else []), *sorted(self.curves.full_expected)]
        return [one for band in bands for cl in levels for one in self.excluded(cl, band)]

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
        return _number(formulas.p0(self.curves))

    @property
    def p0_error(self) -> float | None:
        return None if self.p0 is None else float(self._all.error_of(formulas.p0, at_once=True))

    @property
    def p0_paper(self) -> float | None:
        """1 - CLb(s → 0), which leaves out outcomes tied with the data."""
        return _number(formulas.p0_paper(self.curves))

    @property
    def p0_paper_error(self) -> float | None:
        return None if self.p0_paper is None else float(self._all.error_of(formulas.p0_paper, at_once=True))

    @property
    def significance(self) -> float | None:
        return None if self.p0 is None else float(-ndtri(self.p0))

    @property
    def significance_error(self) -> float | None:
        if self.p0 is None:
            return None
        return float(self._all.error_of(lambda curves: -ndtri(formulas.p0(curves)), at_once=True))

    def limit(self, cl: float = 0.95, estimator: str = "cls", band: int | None = None) -> Limit:
        """The upper limit from `cls` or `clsb`: observed, or expected `band` σ from the median."""
        _checked(cl)
        if self.rises_again:
            raise RangeError("CLs rises again, so there is no upper limit; see the excluded ranges.")
        estimator = "cls" if estimator == "posterior" else estimator
        curves = self._curve(estimator, band)
        curve, (value, error) = curves.best, _crossing(curves, cl)
        low, high = curve.measured
        outside = not low <= value <= high
        if not np.isfinite(value) or (outside and not self.extrapolates):
            edge = high if value > high else low
            raise RangeError(
                f"No {_outcome(band)} {_NAMES[estimator]} limit at "
                f"{cl * 100:g}%: the curve is {curve(edge):.3g} at {self.poi} = {edge:.6g}, the "
                f"{'upper' if value > high else 'lower'} end of its range."
            )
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
        return grid_of(self.curves, rows, self.extrapolates)

    def table(self, s: Floats | None = None) -> dict[str, Array]:
        """Columns by name, with `<name>_error` beside each. NaN where a value is undefined."""
        return tabulate(self, self.grid() if s is None else np.asarray(s, dtype=float))

    def __repr__(self) -> str:
        lines = [f"Result {self.name!r} for {self.poi}"]
        if self.mode is not None:
            lines.append(f"  mode {self.mode:.4g} ± {self.mode_error:.2g}")
        if self.p0 is not None:
            lines.append(f"  p0 {self.p0:.3g} ± {self.p0_error:.2g}")
        for limit in self.limits() + self.expected_limits([0.95]):
            kind = "observed" if limit.band is None else f"expected {limit.band:+d}σ"
            lines.append(f"  {limit.estimator} {limit.cl:.0%} {kind}: {limit.value:.5g} ± {limit.error:.2g}")
        for one in self.exclusions([0.95]):
            lines.append(f"  excluded at 95%, {_outcome(one.band)}: {one}")
        lines += [f"  Feldman–Cousins {one.cl:.1%}: {one}" for one in self.confidence_intervals()]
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
            raise InputError(f"The result '{self.name}' has no {_outcome(band)} {_NAMES[estimator]} curve.")
        if (estimator, band) not in self._picked:
            replicas = [curve for curve in map(pick, self.replicas) if curve is not None]
            self._picked[estimator, band] = Replicated(best, replicas, self.inflation)
        return self._picked[estimator, band]

    @cached_property
    def _picked(self) -> dict[tuple[str, int | None], Replicated[Curve]]:
        return {}

    def _of_both(self, column: str, formula: Callable[[Curves, Floats], Floats]) -> Function[Curves]:
        if not self.knows(column):
            raise InputError(f"{column} needs both CLs and CLs+b; the result '{self.name}' lacks one.")
        return Function(self._all, formula)


def _checked(cl: float) -> float:
    if not 0 < cl < 1:
        raise InputError(f"A confidence level must lie between 0 and 1 (0.95 for 95%), not {cl}.")
    return cl


@lru_cache(maxsize=32)
def _crossing(curves: Replicated[Curve], cl: float) -> tuple[float, float]:
    """Kept for a while, as a job, its checks and its output each ask for the same limits."""
    posterior = Posterior(curves)
    return float(posterior.quantile(cl)), float(posterior.quantile_error(cl))


def _outcome(band: int | None) -> str:
    return "observed" if band is None else f"expected ({band:+d}σ)"


def _number(value: Any) -> float | None:
    return None if value is None else float(value)
