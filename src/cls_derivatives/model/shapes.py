"""The zfit model and data of one channel."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import zfit

from ..arrays import Floats
from ..config import Config
from ..config.components import Exponential, Histogram, Kde, Part, Sum, Template, Uniform, by_yields
from ..events.histograms import Binned
from ..events.inputs import ChannelInputs
from .parameters import Parameters, composed
from .simulated import PiecewisePDF, shares_of_bins, smoothed
from .templates import Morph, TemplatePDF, area_of, binned_space


class ChannelBuilder:
    def __init__(self, config: Config, name: str, inputs: ChannelInputs, parameters: Parameters) -> None:
        self._channel, self._inputs, self._parameters = config.all_channels()[name], inputs, parameters
        self._name, self._at = name, config.prefix(name)
        self._stem = f"{name}_" if config.channels else ""
        self._window = (float(inputs.edges[0]), float(inputs.edges[-1]))
        observable = self._channel.observable.name if self._channel.observable else "x"
        self._space = zfit.Space(observable, *self._window)
        self._bins = binned_space(observable, inputs.edges) if config.likelihood == "binned" else None

    def data(self) -> Any:
        """Empty where blinding hides it."""
        observed = self._inputs.observed
        if self._bins is None:
            return zfit.Data(np.empty((0, 1)) if observed is None else observed[:, None], obs=self._space)
        counts = np.zeros(len(self._inputs.edges) - 1) if observed is None else observed
        return zfit.data.BinnedData.from_tensor(self._bins, counts, counts)

    def model(self) -> Any:
        components = self._channel.components
        if self._bins is None:
            return self._sum(self._at, components, {"name": self._name})
        if not by_yields(components):
            whole = self._sum(self._at, components, {"name": self._name})
            return zfit.pdf.BinnedFromUnbinnedPDF(whole, self._bins, name=self._name)
        parts = [self._binned(f"{self._at}components.{name}", name, p) for name, p in components.items()]
        return zfit.pdf.BinnedSumPDF(parts, name=self._name) if len(parts) > 1 else parts[0]

    def _sum(self, at: str, components: dict[str, Any], options: dict[str, Any]) -> Any:
        pdfs = {name: self._pdf(f"{at}components.{name}", name, part) for name, part in components.items()}
        if len(pdfs) == 1:
            return next(iter(pdfs.values()))
        if by_yields(components):
            return zfit.pdf.SumPDF(list(pdfs.values()), **options)
        # zfit gives the remainder to the last one.
        names = sorted(components, key=lambda name: components[name].fraction is None)
        fractions = [self._parameters.get(components[name].fraction) for name in names[:-1]]
        return zfit.pdf.SumPDF([pdfs[name] for name in names], fractions, **options)

    def _pdf(self, at: str, name: str, part: Part) -> Any:
        get = self._parameters.get
        # TensorFlow takes only identifiers for names.
        identifier = re.sub(r"^(?![A-Za-z])", "c", re.sub(r"\W", "_", name, flags=re.ASCII))
        options: dict[str, Any] = {"name": identifier, "label": part.label or name}
        if part.yield_ is not None:
            options["extended"] = get(part.yield_)
        if isinstance(part, Sum):
            return self._sum(f"{at}.", part.components, options)
        if isinstance(part, Kde | Histogram):
            return PiecewisePDF(self._space, self._simulated(at, part), isinstance(part, Kde), **options)
        if isinstance(part, Uniform) or (isinstance(part, Exponential) and part.slope == 0):
            return zfit.pdf.Uniform(*self._window, obs=self._space, **options)
        if isinstance(part, Exponential):
            return zfit.pdf.Exponential(get(part.slope), obs=self._space, **options)
        for key, value in part.arguments().items():
            options[key] = [get(item) for item in value] if isinstance(value, list) else get(value)
        return getattr(zfit.pdf, part.zfit_class)(obs=self._space, **options)

    def _simulated(self, at: str, part: Kde | Histogram) -> Binned:
        key = f"{at}.source"
        if isinstance(part, Histogram):
            return self._inputs.histograms[key]
        sample = self._inputs.samples[key]
        return smoothed(sample.values, sample.weights, self._window, part.bandwidth, at)

    def _binned(self, at: str, name: str, part: Part) -> Any:
        edges, label = self._inputs.edges, part.label or name
        if isinstance(part, Template):
            return self._template(at, name, part)
        if isinstance(part, Uniform | Kde | Histogram):
            fixed = isinstance(part, Uniform)
            shares = np.diff(edges) if fixed else shares_of_bins(self._simulated(at, part), edges)  # type: ignore[arg-type]
            size = self._parameters.get(part.yield_ or 0.0)
            return TemplatePDF(self._bins, shares, size, name=self._stem + name, label=label)
        return zfit.pdf.BinnedFromUnbinnedPDF(self._pdf(at, name, part), self._bins, name=name, label=label)

    def _template(self, at: str, name: str, part: Template) -> Any:
        histograms, parameters = self._inputs.histograms, self._parameters
        nominal = histograms[f"{at}.source"]
        if part.yield_ is not None:
            size = parameters.get(part.yield_)
        else:
            area, factor = area_of(nominal.counts), 1.0 if part.factor is None else part.factor
            size = composed(f"(size of {at})", [parameters.get(factor)], lambda v: area * v[0])
        morphs = []
        for theta, variation in part.variations.items():
            up, down = (histograms[f"{at}.variations.{theta}.{side}"].counts for side in ("up", "down"))
            morphs.append(Morph(parameters.by_name[theta], up, down, variation.scale))
        factors, shifts = {}, {}
        if part.bin_errors:
            errors, kind = _errors(part.bin_errors.sigma, nominal), part.bin_errors.type
            for i in np.flatnonzero(errors > 0).tolist():
                key, content, error = f"{self._stem}{name}_bin{i + 1}", nominal.counts[i], float(errors[i])
                # Weights that cancel leave a rounding error, not zero.
                empty = bool(abs(content) < 1e-6 * error)
                if empty or content < 0:
                    shifts[i] = parameters.bin_shift(key, kind, empty), error
                else:
                    factors[i] = parameters.bin_factor(key, kind, float(error / content))
        label = part.label or name
        return TemplatePDF(
            self._bins, nominal.counts, size, morphs, factors, self._stem + name, label, shifts
        )


def _errors(given: list[float] | None, nominal: Binned) -> Floats:
    return np.sqrt(np.asarray(nominal.variances)) if given is None else np.array(given)
