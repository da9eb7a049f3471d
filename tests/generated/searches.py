"""Small searches drawn from a seed."""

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

    #: A constraint's type, "free" or "variation".
    kind: str
    #: The lower error if asymmetric, ln κ if log-normal, and each half's relative error if correlated.
    sigma: float = 0.0
    sigma_high: float = 0.0
    count: float = 0.0
    scale: float = 1.0
    correlation: float = 0.0
    #: A variation's factors at ±1σ, and whose interpolation joins them: "lnN", "normsys" or "histosys".
    up: float = 1.0
    down: float = 1.0
    interpolation: str = ""
    #: How the config says it: "parameter", "bin_errors", "variations", or as a yield "around_zero".
    written: str = "parameter"
    #: The config's parameter is the factor times `unit`, and starts at `start` times `unit`.
    unit: float = 1.0
    start: float | None = None

    @property
    def width(self):
        """The relative error of the factor; roughly so, unless it is Gaussian."""
        if self.kind == "poisson":
            return self.scale**-0.5
        if self.kind == "variation":
            return max(abs(self.up - 1), abs(self.down - 1))
        # The mean of two correlated Gaussians is one Gaussian.
        return self.sigma * ((1 + self.correlation) / 2) ** 0.5 if self.kind == "correlated" else self.sigma

    def __str__(self):
        if self.kind == "variation":
            return f"{self.interpolation}({self.down:g}/{self.up:g})"
        return "around_zero" if self.written == "around_zero" else f"{self.kind}({self.width:.2g})"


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

    @property
    def varies(self):
        """Whether the likelihood may have several minima."""
        return any(
            nuisance and nuisance.kind == "variation" for nuisance in (self.background, self.efficiency)
        )

    def spread(self):
        """The expected background in each bin, and roughly its scatter."""
        uncertain = np.array(self.uncertain or 0.0)
        expected = self.known + uncertain
        return expected, np.sqrt(
            expected + ((self.background.width if self.background else 0) * uncertain) ** 2
        )

    def __str__(self):
        words = [self.ensemble[:4], "+".join(self.statistics), f"n={list(self.observed)}".replace(" ", "")]
        for name, nuisance in (("b", self.background), ("e", self.efficiency)):
            words += [f"{name}:{nuisance}"] if nuisance else []
        totals = np.add(self.known, self.uncertain or 0)
        words += ["empty"] * (0 in totals) + [self.law] * (self.law != "linear")
        words += ["negative"] * (min(self.signal) < 0)
        words += [f"unit={self.unit:g}"] * (self.unit != 1)
        return " ".join(words + ([] if self.minimum is None else [f"min={self.minimum:g}"]))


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
    plain = (_count, _shape, _one_bin, _one_bin, _large, _control, _uncertain_shape)
    model = dice.pick(*plain, _varied, _varied, _wide, _negative, _spurious)(dice)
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
    known = dice.pick(0.0, dice.between(1e-3, 1), dice.between(1, 30), dice.between(30, 1e9))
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
    expected, ensemble = dice.between(300, 2e9), _ensemble(dice)
    # The quadrature over a prior needs nodes in proportion to this ratio.
    ratio = dice.between(0.7, 100 if ensemble == "hybrid" else 1000)
    sigma = float(f"{min(ratio / np.sqrt(expected), 0.2):.2g}")
    background = _nuisance(dice, sigma, ("gaussian", "asymmetric", "lognormal", "correlated"))
    return Search((), (1.0,), (0.0,), (expected,), background, ensemble=ensemble)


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


def _variation(dice):
    """Both sides the same way, equally or not; one side only; or opposite ways, unequally."""
    interpolation = dice.pick("lnN", "lnN", "normsys", "histosys")
    # A straight line down must not reach zero.
    size = dice.pick(
        dice.between(0.08, 0.5), -dice.between(0.05, 0.1 if interpolation == "histosys" else 0.2)
    )
    other = size * dice.pick(1, 1, dice.between(0.3, 0.95), dice.between(0.3, 0.95), 0, 0, -0.2)
    up, down = dice.pick((size, other), (other, size))
    return Nuisance("variation", up=round(1 + up, 4), down=round(1 + down, 4), interpolation=interpolation)


def _varied(dice):
    variation, what = _variation(dice), dice.pick("background", "background", "background", "signal", "shape")
    if what == "shape":
        return Search((), (1.0, dice.between(0.1, 1)), (0.0, 2.0), (dice.between(2, 15), 1.0), variation)
    # The variation matters where it is about as large as the counting error.
    expected = float(f"{min(dice.between(0.3, 4) / variation.width**2, 150):.3g}")
    if what == "signal":
        return Search((), (1.0,), (dice.between(0.5, 20),), efficiency=variation, ensemble=_ensemble(dice))
    return Search((), (1.0,), (0.0,), (expected,), variation, ensemble=_ensemble(dice))


def _wide(dice):
    """Few events, and an error of about the background's size or above it."""
    expected = dice.pick(dice.between(1e-3, 0.3), dice.between(0.3, 5), dice.between(0.3, 5))
    gaussian = Nuisance("gaussian", dice.between(0.7, 3))
    background = dice.pick(gaussian, gaussian, gaussian, Nuisance("lognormal", dice.between(0.6, 0.9)))
    ensemble = dice.pick("hybrid", "frequentist", "frequentist")
    return Search((), (1.0,), (0.0,), (expected,), background, ensemble=ensemble)


def _negative(dice):
    """A signal that takes events away, in every bin or in one of two."""
    if dice.chance(0.4):
        background = _nuisance(dice, dice.between(0.02, 0.1), ("gaussian", "lognormal"))
        return Search((), (-1.0,), (0.0,), (dice.between(40, 1000),), background, ensemble=_ensemble(dice))
    signal = dice.pick((-1.0,), (-1.0, -dice.between(0.2, 1)), (1.0, -dice.between(0.2, 2)))
    return Search((), signal, tuple(dice.between(30, 150) for _ in signal), ensemble=_ensemble(dice))


def _spurious(dice):
    """A yield of 0 ± σ with the signal's shape.

    To the enumeration it is a factor of 1 ± 0.1 or less on a part of the background, which never nears zero.
    """
    ensemble = _ensemble(dice)
    signal = dice.pick((1.0,), (1.0, 0.25)) if ensemble == "hybrid" else (1.0,)
    part = dice.between(30, 100 if len(signal) > 1 else 3000)
    sigma = float(f"{min(dice.between(0.5, 2) / np.sqrt(part), 0.1):.2g}")
    background = Nuisance("gaussian", sigma, written="around_zero")
    known = (0.0, dice.between(1, 20))[: len(signal)]
    return Search((), signal, known, tuple(part * s for s in signal), background, ensemble=ensemble)


def _observed(dice, model):
    """Mostly background; at times an excess, a deficit or nothing at all."""
    expected, scatter = model.spread()
    shift = dice.pick(0, 0, 0, 0, 1.5, 3, -1, -2) * scatter * np.sign(model.signal)
    counts = dice.random.poisson(np.maximum(expected + shift, 0))
    if expected.sum() == 0:
        counts[0] = dice.pick(0, 1, 3)
    elif expected.sum() < 8 and dice.chance(0.15):
        counts[:] = 0
    return replace(model, observed=tuple(counts.tolist()))


def _written(dice, model):
    """Choices that must not change the answer, and the statistics."""
    expected, scatter = model.spread()
    reach = (3 + 3 * scatter + np.maximum(model.observed - expected, 0))[0] / abs(model.signal[0])
    law = dice.pick("linear", "linear", "linear", "linear", "square", "square", "root", "saturating")
    # A start value at which a signal has taken all events away is refused.
    takes_away = min(model.signal) < 0
    law = "linear" if takes_away else law
    minimum = 0.0 if law in ("square", "root") else dice.pick(None, None, None, 0.0, -0.5)
    first = dice.pick("R", *STATISTICS)
    far = 0.3 if takes_away else 5 if law == "saturating" else 100
    model = replace(
        model,
        statistics=tuple(dict.fromkeys([first, dice.pick(*STATISTICS) if dice.chance(0.25) else first])),
        law=law,
        unit=dice.pick(1.0, 1.0, 1e-9, 1e6),
        top=float(f"{reach * dice.between(8, 30):.2g}") if law == "saturating" else 0.0,
        start=float(f"{reach * dice.pick(0.5, 0.5, 1e-3, far):.2g}"),
        minimum=minimum,
        channels=len(expected) > 1 and dice.chance(0.3),
    )
    return replace(
        model,
        background=_spelt(dice, model.background, len(expected)),
        efficiency=_spelt(dice, model.efficiency, len(expected)),
    )


def _spelt(dice, nuisance, bins):
    if nuisance is None or nuisance.written == "around_zero":
        return nuisance
    if nuisance.kind == "variation":
        return replace(nuisance, written="variations")
    per_bin = nuisance.kind == "gaussian" or (nuisance.kind == "poisson" and nuisance.count > 0)
    if per_bin and bins == 1 and dice.chance(0.3):
        return replace(nuisance, written="bin_errors")
    if nuisance.kind == "lognormal" and dice.chance(0.3):
        return replace(nuisance, written="variations")
    start = dice.pick(1.0, 0.01, 30.0) if nuisance.kind == "free" else dice.pick(None, None, 0.3, 3.0)
    return replace(nuisance, unit=dice.pick(1.0, 1.0, 1e-4, 1e3), start=start)
