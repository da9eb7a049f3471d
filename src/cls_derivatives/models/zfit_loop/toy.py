"""A zfit model with data that can be swapped: what the zfit loop draws, weighs and fits."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit
from scipy.stats import qmc

from ...arrays import Floats
from ...errors import InputError
from ...likelihood import FLOOR, poisson_term
from ...likelihood import formula as f
from ..building.losses import is_binned
from ..tracing.tracing import TENSORFLOW
from ..tracing.translation import Translation, is_standard

#: Below this share of the typical density the logarithm goes on as a parabola, so that a minimiser
#: that oversteps finds its way back.
_SOFT = 1e-12


def _variable(value: Floats, shape: list[int | None]) -> Any:
    return tf.Variable(value, shape=shape, dtype=tf.float64, trainable=False)


class ZfitChannel:
    def __init__(self, model: Any, data: Any, observed: Floats, extended: bool) -> None:
        self.model, self.binned, self._like = model, is_binned(data), data
        self.fixed_size = None if extended else int(observed.sum() if self.binned else len(observed))
        self.data = _variable(observed, [None, *observed.shape[1:]])
        if self.binned:
            self._shape = np.shape(data.values())
        else:
            self.boxes = np.array([[np.ravel(part.v1.lower), np.ravel(part.v1.upper)] for part in model.norm])
            self.volume = float(np.prod(self.boxes[:, 1] - self.boxes[:, 0], axis=1).sum())
            dimensions = self.boxes.shape[2]
            count = 4096 if dimensions == 1 else 16384
            unit = qmc.Sobol(dimensions, scramble=False).random(count)
            #: Evenly spread over the range, each standing for the same volume.
            self.points = self.place(unit + 0.5 / count)

    def place(self, unit: Floats) -> Floats:
        """Points of the unit cube mapped evenly onto the range."""
        volumes = np.prod(self.boxes[:, 1] - self.boxes[:, 0], axis=1) / self.volume
        starts = np.cumsum(volumes) - volumes
        box = np.searchsorted(starts, unit[:, 0], side="right") - 1
        unit = np.c_[(unit[:, 0] - starts[box]) / volumes[box], unit[:, 1:]]
        return self.boxes[box, 0] + unit * (self.boxes[box, 1] - self.boxes[box, 0])

    def density(self, x: Any) -> Any:
        events = zfit.Data(x, obs=self.model.obs)
        return (
            self.model.ext_pdf(events)
            if self.fixed_size is None
            else self.model.pdf(events) * max(self.fixed_size, 1)
        )

    def cells(self) -> Any:
        if not self.binned:
            return self.density(self.points) * (self.volume / len(self.points))
        counts = (
            self.model.counts()
            if self.fixed_size is None
            else self.model.rel_counts() * max(self.fixed_size, 1)
        )
        return tf.reshape(counts, [-1])

    def terms(self) -> tuple[Any, Any, Any]:
        """The expected total, and the expectation and count of each event or bin."""
        if self.binned:
            means = self.cells()
            return tf.reduce_sum(means), means, self.data
        total = self.model.get_yield().value() if self.fixed_size is None else tf.constant(0.0, tf.float64)
        # One point more, as some PDFs cannot take an empty sample.
        means = self.density(tf.concat([self.points[:1], self.data], 0))[1:] * self.volume
        return tf.reduce_sum(total), means, tf.ones_like(means)

    def as_zfit_data(self) -> Any:
        values = tf.convert_to_tensor(self.data)
        if not self.binned:
            return zfit.Data(values, obs=self.model.space, guarantee_limits=True)
        values = tf.reshape(values, self._shape)
        return zfit.data.BinnedData.from_tensor(self._like.space, values, values)


class Tuning(NamedTuple):
    """What follows from a setup. Engines with different setups share one toy, so each keeps its own."""

    #: By channel, the unit and the slack of each cell's constraint. A cell that is all but empty may stay so.
    positivity: list[Floats]
    #: The steps of finite differences, if TensorFlow's derivatives are wrong, as through NumPy code.
    differences: Floats | None


class ZfitToy:
    """Each function takes the parameter values, and leaves zfit's parameters at them."""

    def __init__(self, translation: Translation) -> None:
        loss, constraints = translation.loss, translation.penalties.constraints
        if any(limits is not None for limits in loss.fit_range):
            raise InputError(
                "A loss with a fit_range cannot be used in toys. Put the range on the model and the data."
            )
        self._loss, self.floating = loss, translation.floating
        self.channels = [
            ZfitChannel(*parts, loss.is_extended)
            for parts in zip(loss.model, loss.data, translation.data, strict=True)
        ]
        observed = np.r_[constraints.centres, [count for _, count in constraints.counts]]
        #: The measurements' centres, then the Poisson constraints' counts.
        self.centres = _variable(observed, [len(observed)])
        first = len(constraints.measurements)
        measured = [m.term for m in constraints.measurements]
        measured += [
            poisson_term(mean, f.centre(first + j)) for j, (mean, _) in enumerate(constraints.counts)
        ]
        means = [mean for mean, _ in constraints.counts]
        self._penalties = f.Evaluator([f.add_all(measured), f.add_all(constraints.fixed), *means], TENSORFLOW)
        self._standard = is_standard(loss)

        vector = tf.TensorSpec([len(self.floating)], tf.float64)
        self.cells = self._graph(lambda: [channel.cells() for channel in self.channels], vector)
        self.log_density = self._graph(self._log_density, vector)
        self._objective = self._graph(self._with_slopes, vector)
        self._parameters = translation.parameters
        self.densities = {
            c: self._graph(
                channel.density, vector, tf.TensorSpec([None, channel.points.shape[1]], tf.float64)
            )
            for c, channel in enumerate(self.channels)
            if not channel.binned
        }
        self.tuning = Tuning([np.ones((2, 1)) for _ in self.channels], None)
        self._watched = [_variable(positivity, [2, None]) for positivity in self.tuning.positivity]

    def require_normalised(self, values: Floats) -> None:
        """Toys are drawn from the density and fitted with the yield, so the two must agree."""
        for channel, cells in zip(self.channels, map(np.asarray, self.cells(values)), strict=True):
            if channel.binned:
                continue
            size = channel.fixed_size
            total = float(np.sum(channel.model.get_yield().value())) if size is None else max(size, 1)
            if (
                abs(cells.sum() - total)
                > (0.05 if channel.points.shape[1] == 1 else 0.25) * np.abs(cells).sum()
            ):
                raise InputError(
                    f"The PDF '{channel.model.name}' adds up to {cells.sum():.4g} events over its range, not "
                    f"{total:.4g}, so toys cannot be drawn from it. Is a peak too narrow for zfit's "
                    "integral, or is the PDF conditional on an observable for which it has no density?"
                )

    def tuned(self, typical: Floats, trial: Floats, steps: Floats) -> Tuning:
        """For fits around `typical`. The derivatives are tested at `trial`, on the data that are loaded."""
        positivity = []
        for cells in map(np.asarray, self.cells(typical)):
            mean = np.mean(np.abs(cells)) or 1.0
            empty = cells < 1e-6 * mean
            positivity.append(np.array([np.where(empty, 1e-8 * mean, cells), 1.0 * empty]))
        self.use(by_differences := Tuning(positivity, 1e-5 * steps))
        theirs, ours = np.asarray(self._objective(trial)[1])[0], self.objective(trial)[1][0]
        agree = np.allclose(ours * steps, theirs * steps, rtol=1e-3, atol=1e-4)
        return Tuning(positivity, None) if agree else by_differences

    def use(self, tuning: Tuning) -> None:
        if tuning is not self.tuning:
            for watched, positivity in zip(self._watched, tuning.positivity, strict=True):
                watched.assign(positivity)
            self.tuning = tuning

    def load(self, data: list[Floats], centres: Floats) -> None:
        for channel, values in zip(self.channels, data, strict=True):
            channel.data.assign(values)
        self.centres.assign(centres)

    def objective(self, values: Floats) -> tuple[Floats, Floats]:
        """The NLL and then the positivity constraints, with a row of derivatives for each."""
        found, slopes = map(np.asarray, self._objective(values))
        if self.tuning.differences is not None:
            shifts, limits = np.diag(self.tuning.differences), self._parameters
            ends = np.minimum(values + shifts, limits.upper), np.maximum(values - shifts, limits.lower)
            above, below = (np.array([self._objective(v)[0] for v in end]) for end in ends)
            # The step of a parameter that is held is lost in rounding.
            spans = np.diag(ends[0] - ends[1])
            slopes = (above - below).T / np.where(spans > 0, spans, np.inf)
        return found, slopes

    @cached_property
    def zfit_loss(self) -> Any:
        """For zfit's minimisers, which take no constraints: a negative density costs a steep penalty."""

        def penalised() -> tuple[float, Floats]:
            found, slopes = self.objective(np.array([float(p.read_value()) for p in self.floating]))
            below = np.minimum(found[1:], 0.0)
            return found[0] + 1e3 * below @ below, slopes[0] + 2e3 * below @ slopes[1:]

        def gradient(parameters: Any) -> Floats:
            slopes = dict(zip(self._parameters.names, penalised()[1], strict=True))
            return np.array([slopes[p.name] for p in parameters])

        return zfit.loss.SimpleLoss(lambda _: penalised()[0], self.floating, errordef=0.5, gradient=gradient)

    def _assign(self, values: Any) -> None:
        for i, parameter in enumerate(self.floating):
            parameter.assign(values[i])

    def _graph(self, function: Any, *signature: Any) -> Any:
        def assigned(values: Any, *rest: Any) -> Any:
            self._assign(values)
            return function(*rest)

        return tf.function(assigned, input_signature=signature, autograph=False)

    def _constraints(self) -> list[Any]:
        values = self._penalties([p.value() for p in self.floating], self.centres)
        return [tf.convert_to_tensor(value, tf.float64) for value in values]

    def _log_density(self) -> Any:
        log = -self._constraints()[0]
        for channel in self.channels:
            total, means, counts = channel.terms()
            log += tf.reduce_sum(tf.math.xlogy(counts, tf.maximum(means + FLOOR, 0.0))) - total
        return log

    def _nll(self) -> Any:
        nll = tf.add_n(self._constraints()[:2])
        if not self._standard:
            loss = self._loss.create_new(data=[c.as_zfit_data() for c in self.channels], constraints=[])
            return nll + loss.value(full=True) / (2 * loss.errordef)
        for channel in self.channels:
            total, means, counts = channel.terms()
            below = tf.minimum(means - _SOFT, 0.0) / 1e-3
            nll += total - tf.reduce_sum(counts * (tf.math.log(tf.maximum(means, _SOFT)) + below - below**2))
        return nll

    def _positivity(self) -> Any:
        pairs = zip(self.channels, self._watched, strict=True)
        lowest = [tf.reduce_min(channel.cells() / watched[0] + watched[1]) for channel, watched in pairs]
        return tf.stack(lowest + self._constraints()[2:])

    def _with_slopes(self) -> tuple[Any, Any]:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(self.floating)
            values = [self._nll(), *tf.unstack(self._positivity())]
        slopes = [tf.stack(tape.gradient(v, self.floating, unconnected_gradients="zero")) for v in values]
        return tf.stack(values), tf.stack(slopes)
