"""Small searches drawn from a seed, each of which writes itself as a config."""

from dataclasses import dataclass, replace

import numpy as np

STATISTICS = ("R", "Q", "q", "qtilde")

# The signal yield as a formula and as a function of x = POI / unit, and its inverse.
LAWS = {
    "linear": ("{x}", lambda x, top: x, lambda y, top: y),
    "square": ("({x})^2", lambda x, top: x**2, lambda y, top: np.sqrt(y)),
    "root": ("sqrt({x})", lambda x, top: np.sqrt(x), lambda y, top: y**2),
    "saturating": (
        "{top!r} * (1 - exp(-{x}))",
        lambda x, top: -top * np.expm1(-x),
        lambda y, top: -np.log1p(-y / top),
    ),
}


@dataclass(frozen=True)
class Nuisance:
    """A factor that is measured to be 1, or `count / scale` for a Poisson constraint."""

    #: A constraint's type, or "free".
    kind: str
    #: The lower error if asymmetric, ln κ if log-normal, and each half's relative error if correlated.
    sigma: float = 0.0
    sigma_high: float = 0.0
    count: float = 0.0
    scale: float = 1.0
    correlation: float = 0.0
    #: How the config says it: "parameter", "bin_errors" or "variations".
    written: str = "parameter"
    #: The config's parameter is the factor times `unit`, and starts at `start` times `unit`.
    unit: float = 1.0
    start: float | None = None

    def constraint(self, name):
        unit, sigma = self.unit, self.sigma * self.unit
        keys = {
            "gaussian": {"mean": unit, "sigma": sigma},
            "asymmetric": {"mode": unit, "sigma_low": sigma, "sigma_high": self.sigma_high * unit},
            "lognormal": {"median": unit, "kappa": float(np.exp(self.sigma))},
            "poisson": {"observed": self.count, "scale": self.scale / unit},
            "correlated": {
                "parameters": [name, f"{name}2"],
                "mean": [unit, unit],
                "sigma": [sigma, sigma],
                "correlation": [[1, self.correlation], [self.correlation, 1]],
            },
        }
        return {"type": self.kind, **keys[self.kind]}


@dataclass(frozen=True)
class Search:
    """Bin i expects yield × efficiency × signal[i] + known[i] + background × uncertain[i]."""

    observed: tuple
    signal: tuple
    known: tuple
    uncertain: tuple = ()
    background: Nuisance | None = None
    efficiency: Nuisance | None = None
    ensemble: str = "hybrid"
    statistics: tuple = ("R",)
    law: str = "linear"
    unit: float = 1.0
    #: The yield at which a saturating law levels off.
    top: float = 0.0
    #: The POI's start value and lower limit, as yields.
    start: float = 1.0
    minimum: float | None = None
    #: Whether each bin is a channel of its own.
    channels: bool = False

    def signal_yield(self, poi):
        return LAWS[self.law][1](poi / self.unit, self.top)

    def poi(self, signal_yield):
        return float(LAWS[self.law][2](signal_yield, self.top) * self.unit)

    def config(self):
        parameters, constraints = {"g": {"value": self.poi(self.start)}}, {}
        if self.minimum is not None:
            parameters["g"]["min"] = self.poi(self.minimum)
        for name, nuisance in (("b", self.background), ("e", self.efficiency)):
            if nuisance and nuisance.written == "parameter":
                if nuisance.kind != "free":
                    constraints[name] = nuisance.constraint(name)
                if nuisance.start is not None:
                    parameters[name] = {"value": nuisance.start * nuisance.unit}
        if self.channels:
            model = {"channels": {f"bin{i}": self._bins(slice(i, i + 1)) for i in range(len(self.signal))}}
        else:
            model = self._bins(slice(None))
        run = {"poi": "g", "ensemble": self.ensemble, "statistics": list(self.statistics)}
        return run | model | {"parameters": parameters, "constraints": constraints}

    def _bins(self, bins):
        law = LAWS[self.law][0].format(x="g" if self.unit == 1 else f"g / {self.unit!r}", top=self.top)
        parts = {
            "signal": _template(self.signal[bins], [law], "e", self.efficiency),
            "known": _template(self.known[bins], [], "", None),
            "uncertain": _template(self.uncertain[bins], [], "b", self.background),
        }
        components = {name: part for name, part in parts.items() if any(part["source"]["counts"])}
        return {"data": {"counts": list(self.observed[bins])}, "components": components}

    def __str__(self):
        words = [self.ensemble[:4], "+".join(self.statistics), f"n={list(self.observed)}".replace(" ", "")]
        for name, nuisance in (("b", self.background), ("e", self.efficiency)):
            words += [f"{name}:{nuisance.kind}"] if nuisance else []
        totals = np.add(self.known, self.uncertain or 0)
        words += ["empty"] * (0 in totals) + [self.law] * (self.law != "linear")
        words += [f"unit={self.unit:g}"] * (self.unit != 1)
        return " ".join(words + ([] if self.minimum is None else [f"min={self.minimum:g}"]))


def _template(counts, factors, name, nuisance):
    counts, more = np.array(counts, dtype=float), {}
    if nuisance and nuisance.written == "bin_errors":
        relative = nuisance.sigma or nuisance.count**-0.5
        more = {"bin_errors": {"type": nuisance.kind, "sigma": (counts * relative).tolist()}}
    elif nuisance and nuisance.written == "variations":
        up, down = ({"counts": (counts * np.exp(sign * nuisance.sigma)).tolist()} for sign in (1, -1))
        more = {"variations": {name: {"up": up, "down": down}}}
    elif nuisance:
        counts = counts / nuisance.unit
        factors = [*factors, f"({name} + {name}2) / 2" if nuisance.kind == "correlated" else name]
    factor = {"factor": " * ".join(factors)} if factors else {}
    return {"shape": "template", "source": {"counts": counts.tolist()}} | factor | more


class _Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def between(self, low, high):
        """Even in the logarithm, and rounded as a person would."""
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")


def search(seed):
    dice = _Dice(seed)
    model = dice.pick(_count, _shape, _shape, _one_bin, _one_bin, _large, _control, _uncertain_shape)(dice)
    return _written(dice, _observed(dice, model))


def _ensemble(dice):
    return dice.pick("hybrid", "frequentist")


def _nuisance(dice, sigma, kinds=("gaussian", "asymmetric", "lognormal", "poisson", "correlated")):
    kind = dice.pick(*kinds)
    if kind == "poisson":
        count = max(round(sigma**-2), 1)
        return Nuisance(kind, count=count, scale=count)
    if kind == "correlated":
        # Small enough for neither half to reach zero, so that only their mean matters.
        return Nuisance(kind, min(sigma, 0.12), correlation=dice.pick(-0.5, 0.3, 0.8))
    high = round(sigma * dice.pick(0.5, 2, 3), 6) if kind == "asymmetric" else 0.0
    return Nuisance(kind, sigma, high)


def _efficiency(dice):
    return _nuisance(dice, dice.between(0.07, 0.22))


def _count(dice):
    known = dice.pick(0.0, dice.between(1e-3, 1), dice.between(1, 30), dice.between(30, 1e6))
    return Search((), (1.0,), (known,), ensemble=_ensemble(dice))


def _bins(dice, bins, most):
    """Signal and background. The last bin may lack either, or nearly."""
    signal = [dice.between(0.1, 1) for _ in range(bins)]
    background = [dice.between(0.3, most) for _ in range(bins)]
    oddity = dice.pick(None, None, "no background", "trace", "little background", "no signal")
    if oddity in ("no background", "trace"):
        background[-1] = 0.0
    if oddity == "little background":
        background[-1] = dice.between(1e-5, 1e-2)
    signal[-1] = {"trace": dice.between(1e-4, 1e-2), "no signal": 0.0}.get(oddity, signal[-1])
    return tuple(signal), tuple(background)


def _shape(dice):
    bins = dice.pick(2, 2, 3)
    return Search((), *_bins(dice, bins, 150 if bins == 2 else 6), ensemble=_ensemble(dice))


def _one_bin(dice):
    model = Search((), (1.0,), (dice.between(0.2, 40),), ensemble=_ensemble(dice))
    what = dice.pick("background", "background", "efficiency", "both")
    if what == "efficiency":
        return replace(model, efficiency=_efficiency(dice))
    background = _nuisance(dice, dice.between(0.08, 0.6))
    if background.kind == "poisson" and dice.chance(0.4):
        background = replace(background, count=dice.pick(0, 1), scale=1.0)
        model = replace(model, known=(dice.between(0.1, 2),))
    model = replace(model, known=(dice.pick(0.0, 0.0, 0.5),), uncertain=model.known, background=background)
    # Two nuisance parameters are enumerable only where the count alone orders the outcomes.
    return replace(model, efficiency=_efficiency(dice), ensemble="hybrid") if what == "both" else model


def _large(dice):
    """A systematic error from about the counting error to far above it."""
    expected = dice.between(300, 1e6)
    sigma = float(f"{min(dice.between(0.7, 100) / np.sqrt(expected), 0.2):.2g}")
    background = _nuisance(dice, sigma, ("gaussian", "asymmetric", "lognormal", "correlated"))
    return Search((), (1.0,), (0.0,), (expected,), background, ensemble=_ensemble(dice))


def _control(dice):
    """A free background, measured in a last bin that may hold a little signal."""
    expected = dice.between(0.2, 30)
    control = float(f"{expected * dice.between(0.5, 300 / expected**1.2):.3g}")
    signal = (1.0, dice.pick(0.0, 0.0, 0.0, 0.1))
    return Search((), signal, (0.0, 0.0), (expected, control), Nuisance("free"), ensemble=_ensemble(dice))


def _uncertain_shape(dice):
    ensemble = _ensemble(dice)
    bins = dice.pick(2, 2, 3) if ensemble == "hybrid" else 2
    signal, background = _bins(dice, bins, 15 if (ensemble, bins) == ("hybrid", 2) else 3)
    if dice.chance(0.3):
        return Search((), signal, background, efficiency=_efficiency(dice), ensemble=ensemble)
    nuisance = _nuisance(dice, dice.between(0.15, 0.4))
    return Search((), signal, (0.0,) * bins, background, nuisance, ensemble=ensemble)


def _spread(model):
    """The expected background in each bin, and roughly its scatter."""
    uncertain, nuisance = np.array(model.uncertain or 0.0), model.background
    expected = model.known + uncertain
    sigma = 0.0 if not nuisance else nuisance.scale**-0.5 if nuisance.kind == "poisson" else nuisance.sigma
    return expected, np.sqrt(expected + (sigma * uncertain) ** 2)


def _observed(dice, model):
    """Mostly background; at times an excess, a deficit or nothing at all."""
    expected, scatter = _spread(model)
    shift = dice.pick(0, 0, 0, 0, 1.5, 3, -1, -2) * scatter * (np.array(model.signal) > 0)
    counts = dice.random.poisson(np.maximum(expected + shift, 0))
    if expected.sum() == 0:
        counts[0] = dice.pick(0, 1, 3)
    elif expected.sum() < 8 and dice.chance(0.15):
        counts[:] = 0
    return replace(model, observed=tuple(counts.tolist()))


def _written(dice, model):
    """Choices that must not change the answer, and the statistics."""
    expected, scatter = _spread(model)
    reach = (3 + 3 * scatter + np.maximum(model.observed - expected, 0))[0] / model.signal[0]
    law = dice.pick("linear", "linear", "linear", "linear", "square", "square", "root", "saturating")
    minimum = 0.0 if law in ("square", "root") else dice.pick(None, None, None, 0.0, -0.5)
    first = dice.pick("R", *STATISTICS)
    model = replace(
        model,
        statistics=tuple(dict.fromkeys([first, dice.pick(first, first, *STATISTICS)])),
        law=law,
        unit=dice.pick(1.0, 1.0, 1e-9, 1e6),
        top=float(f"{reach * dice.between(8, 30):.2g}") if law == "saturating" else 0.0,
        start=float(f"{reach * dice.pick(0.5, 0.5, 1e-3, 5 if law == 'saturating' else 100):.2g}"),
        minimum=minimum,
        channels=len(expected) > 1 and dice.chance(0.3),
    )
    return replace(
        model,
        background=_spelt(dice, model.background, len(expected)),
        efficiency=_spelt(dice, model.efficiency, len(expected)),
    )


def _spelt(dice, nuisance, bins):
    if nuisance is None:
        return None
    per_bin = nuisance.kind == "gaussian" or (nuisance.kind == "poisson" and nuisance.count > 0)
    if per_bin and bins == 1 and dice.chance(0.3):
        return replace(nuisance, written="bin_errors")
    if nuisance.kind == "lognormal" and dice.chance(0.3):
        return replace(nuisance, written="variations")
    start = dice.pick(1.0, 0.01, 30.0) if nuisance.kind == "free" else dice.pick(None, None, 0.3, 3.0)
    return replace(nuisance, unit=dice.pick(1.0, 1.0, 1e-4, 1e3), start=start)
