"""zfit constraints as measurements whose observed values toys can draw anew."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import zfit

from ...arrays import Floats
from ...errors import InputError
from ...likelihood import Constraints, Measurement, Parameters
from ...likelihood import formula as f
from ...likelihood.formula import Evaluator, Formula, NotCompilable
from ...likelihood.quantiles import DEVIATES, quantile_table
from ..building.constraints import AsymmetricConstraint, PoissonConstraint
from .tracing import Tracer


class Penalties:
    """Reads the constraints of a loss.

    `notes` holds what the user should know in any ensemble, `frequentist_notes` what matters only
    where centres fluctuate.
    """

    def __init__(self, constraints: list[Any], tracer: Tracer, parameters: Parameters) -> None:
        self._trace, self._parameters = tracer, parameters
        self.constraints = Constraints()
        self.notes: list[str] = []
        self.frequentist_notes: list[str] = []
        #: zfit's constraints that are deliberately read otherwise than zfit computes them.
        self.corrected: list[Any] = []
        for constraint in constraints:
            try:
                self._read(constraint)
            except NotCompilable as reason:
                raise InputError(
                    f"The constraint '{constraint.name}' cannot be used in toys: {reason}. "
                    "Write it with TensorFlow functions, or use one of zfit's constraint classes."
                ) from None

    def _values(self, parameters: Any) -> list[Formula]:
        return self._trace(lambda: zfit.z.numpy.stack([zfit.z.convert_to_tensor(p) for p in parameters]))

    def _read(self, constraint: Any) -> None:
        kind = type(constraint)
        if kind is zfit.constraint.GaussianConstraint:
            covariance = np.atleast_2d(np.asarray(constraint.covariance, dtype=float))
            self._normal(self._values(constraint._ordered_params), constraint.observation, covariance)
        elif kind is zfit.constraint.LogNormalConstraint:
            # zfit's observation is the mean of the logarithm, and its term includes the Jacobian.
            logs = [f.apply("log", value) for value in self._values(constraint._ordered_params)]
            sigma = np.asarray(constraint.distribution.scale, dtype=float) * np.ones(len(logs))
            self._normal(logs, constraint.observation, np.diag(sigma**2))
            self.constraints.fixed.extend(logs)
            self._note_medians(constraint, logs, sigma)
        elif kind is AsymmetricConstraint:
            self._asymmetric(constraint)
        elif kind is PoissonConstraint:
            self._poisson(self._values(constraint.means), constraint.observation)
        elif kind is zfit.constraint.PoissonConstraint:
            self._poisson(self._values(constraint._ordered_params), constraint.observation)
            self.corrected.append(constraint)
            self.notes.append(
                "zfit's PoissonConstraint computes Poisson(parameter | observation). It is read here as zfit "
                "documents it, Poisson(observation | parameter), so fits differ a little from zfit's own. "
                "cls_derivatives.PoissonConstraint gives the same in both."
            )
        else:
            self._custom(f.add_all(self._trace(constraint.value)))

    def _note_medians(self, constraint: Any, logs: list[Formula], sigma: Floats) -> None:
        """A start value near the observation, and far from the median, shows that the two were confused."""
        starts = Evaluator(logs)(self._parameters.start)
        given = present_values(constraint.observation)
        for p, start, centre, width in zip(constraint._ordered_params, starts, given, sigma, strict=True):
            if centre > 0 and abs(start - centre) > max(width, 2 * abs(start - np.log(centre))):
                self.notes.append(
                    f"zfit's LogNormalConstraint takes its observation, {centre:g}, as the mean of "
                    f"ln({p.name}), and so does this result. If it is meant as the median of {p.name}, "
                    "give its logarithm."
                )

    def _add(self, mean: Formula, observed: float, term: Any, offsets: Floats | None = None) -> None:
        measurements = self.constraints.measurements
        measurements.append(Measurement(mean, term(mean - f.centre(len(measurements))), observed, offsets))

    def _normal(self, means: list[Formula], observation: Any, covariance: Floats) -> None:
        """Whitened, so that correlated measurements become independent unit normals."""
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        observed = present_values(observation)
        for row in whitening:
            mean = f.add_all((m - o) * weight for m, o, weight in zip(means, observed, row, strict=True))
            self._add(mean, 0.0, lambda pull: 0.5 * (pull * pull))

    def _asymmetric(self, constraint: Any) -> None:
        low, high = float(constraint.sigma_low), float(constraint.sigma_high)

        def term(offset: Formula) -> Formula:
            pull = offset * f.where(f.apply("less", offset, 0.0), 1 / low, 1 / high)
            return 0.5 * (pull * pull)

        offsets = quantile_table(lambda x: 0.5 * (x / np.where(x < 0, low, high)) ** 2, 0.0)
        self._add(self._values([constraint.param])[0], float(constraint.observation), term, offsets)

    def _poisson(self, means: list[Formula], observation: Any) -> None:
        self.constraints.counts.extend((m, float(n)) for m, n in zip(means, observation, strict=True))

    def _custom(self, term: Formula) -> None:
        """A user's own penalty. Each summand in one parameter is a measurement of that parameter."""
        groups: dict[tuple[int, ...], Formula] = {}
        for summand in _summands(term):
            key = tuple(f.parameters_of(summand))
            groups[key] = groups.get(key, f.ZERO) + summand
        for indices, penalty in groups.items():
            if indices and not (len(indices) == 1 and self._of_one(penalty, indices[0])):
                self.constraints.fixed.append(penalty)
                names = ", ".join(self._parameters.names[i] for i in indices)
                self.frequentist_notes.append(
                    f"The custom constraint on {names} has no centre that toys could draw anew, so it stays "
                    "fixed. Use a GaussianConstraint or a PoissonConstraint if it stands for a measurement."
                )

    def _of_one(self, penalty: Formula, index: int) -> bool:
        evaluate, value = Evaluator([penalty]), f.parameter(index)
        table = quantile_table(lambda x: evaluate({index: x})[0], self._parameters.start[index])
        if table is None:
            return False
        x = table[np.abs(DEVIATES) < 3][::16]
        y = evaluate({index: x})[0]
        if x[0] > 0:
            basis = np.c_[x / x.mean(), -np.log(x), np.ones_like(x)]
            rate, observed, _ = fitted = np.linalg.lstsq(basis, y)[0]
            if np.abs(basis @ fitted - y).max() < 1e-9 and observed > 0:
                self._poisson([value * (rate / x.mean())], [round(observed, 7)])
                return True
        mode = _lowest(lambda at: evaluate({index: at})[0], table)
        self._add(value, mode, lambda offset: f.substitute(penalty, value, offset + mode), table - mode)
        if np.ptp(np.diff(x)) > 1e-3 * np.diff(x).mean():
            self.frequentist_notes.append(
                f"The custom constraint on {self._parameters.names[index]} is taken as a measurement whose "
                "error does not depend on the true value: toys move it sideways and keep its shape."
            )
        return True


def present_values(items: Any) -> Floats:
    """Of numbers or parameters, composed ones too."""
    return np.array([np.asarray(x.value() if hasattr(x, "value") else x).item() for x in items], dtype=float)


def _lowest(penalty: Callable[[Floats], Floats], table: Floats) -> float:
    """Where the penalty is least; the middle, if it is flat there."""
    x = table
    for _ in range(3):
        y = np.nan_to_num(penalty(x), nan=np.inf, posinf=np.inf)
        least = np.flatnonzero(y == y.min())
        x = np.linspace(x[max(least[0] - 1, 0)], x[min(least[-1] + 1, len(x) - 1)], 1001)
    return float(x[500])


def _summands(term: Formula) -> list[Formula]:
    found, stack = [], [(f.ONE, term)]
    while stack:
        factor, part = stack.pop()
        if part.op == "add":
            stack += [(factor, arg) for arg in part.args]
        elif part.op == "mul" and part.args[0].op == "constant":
            stack.append((factor * part.args[0], part.args[1]))
        else:
            found.append(factor * part)
    return found
