"""Searches that strain the fits of SIMD batches in different ways, as formulas that need no TensorFlow."""

import functools
import math

import numpy as np

from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.likelihood import Channel, Constraints, Likelihood, Measurement, Parameters
from cls_derivatives.likelihood import formula as f

INF = np.inf


class ModelBuilder:
    """Collects the parameters and their Gaussian constraints. The first one is s."""

    def __init__(self, s=1.0, lowest=-INF, highest=INF):
        self.rows, self.measurements = [], []
        self.s = self.free(s, lowest, highest)

    def free(self, start, lower=-INF, upper=INF):
        self.rows.append((start, lower, upper))
        return f.parameter(len(self.rows) - 1)

    def measured(self, centre, sigma, lower=0.0):
        value = self.free(centre, lower)
        mean = (value - centre) / sigma
        pull = mean - f.centre(len(self.measurements))
        self.measurements.append(Measurement(mean, 0.5 * (pull * pull), 0.0))
        return value

    def experiment(self, ensemble, *channels):
        parameters = Parameters([f"p{i}" for i in range(len(self.rows))], *np.array(self.rows).T.copy())
        constraints = Constraints(self.measurements)
        engine = CompiledEngine(Likelihood(parameters, list(channels), constraints))
        return Experiment(engine, ensemble)


def gauss(mass, width):
    pull, ends = (f.X - mass) / width, [f.apply("erfc", (e - mass) / (width * math.sqrt(2))) for e in (0, 1)]
    return f.apply("exp", -0.5 * (pull * pull)) / (width * math.sqrt(math.pi / 2) * (ends[0] - ends[1]))


def falling(slope):
    return f.apply("exp", slope * f.X) * slope / (f.apply("exp", slope) - 1.0)


def events(background, signal=0):
    """A falling spectrum, with a heap or a hole in the middle."""
    x = -np.log1p((np.arange(background) + 0.5) / background * math.expm1(-1.0))
    return np.r_[x[np.argsort(np.abs(x - 0.5))][max(-signal, 0) :], np.linspace(0.45, 0.55, max(signal, 0))]


def peak(ensemble="frequentist", b=40, signal=8, lowest=-INF):
    m = ModelBuilder(lowest=lowest)
    s, n = m.s * m.measured(1.0, 0.1), m.measured(b, 0.2 * b)
    shape = s * gauss(m.measured(0.5, 0.01), m.measured(0.08, 0.01, 0.01)) + n * falling(m.free(-0.5, -9, 9))
    return m.experiment(ensemble, Channel("x", shape, events(b, signal), (0.0, 1.0), s + n))


def two_peaks():
    m = ModelBuilder()
    n, width = m.free(50.0, 0.0), m.measured(0.04, 0.004, 0.01)
    shape = m.s * 0.5 * (gauss(0.3, width) + gauss(0.7, width)) + n * falling(m.measured(-0.1, 0.5, -INF))
    return m.experiment("frequentist", Channel("x", shape, events(50, 2), (0.0, 1.0), m.s + n))


def parabola():
    """The background can turn negative by itself."""
    m = ModelBuilder()
    n, tilt, bend, u = m.free(40.0, 0.0), m.free(0.1), m.free(0.1), 2.0 * f.X - 1.0
    shape = m.s * gauss(0.5, 0.05) + n * (1.0 + tilt * u + bend * (1.5 * (u * u) - 0.5))
    return m.experiment("frequentist", Channel("x", shape, events(40, 3), (0.0, 1.0), m.s + n))


def cancelling():
    """A tilt that is a small difference of large numbers."""
    m = ModelBuilder()
    n, u = m.free(40.0, 0.0), ((f.X + 1e5) * (f.X + 1e5) - (1e10 + 1e5 + 1 / 3)) * 1e-5
    shape = m.s * gauss(0.5, 0.05) + n * (1.0 + m.measured(0.5, 0.1) * u)
    return m.experiment("frequentist", Channel("x", shape, events(40, 3), (0.0, 1.0), m.s + n))


def fraction():
    m = ModelBuilder(0.05, highest=1.0)
    shape = 60.0 * (
        m.s * gauss(0.5, m.measured(0.06, 0.005, 0.01)) + (1.0 - m.s) * falling(m.free(-0.5, -9, 9))
    )
    return m.experiment("frequentist", Channel("x", shape, events(56, 4), (0.0, 1.0), f.constant(60.0), 60))


def bins_beside_events():
    m = ModelBuilder()
    n, other = m.free(30.0, 0.0), m.measured(1.0, 0.1)
    unbinned = Channel("x", m.s * gauss(0.5, 0.07) + n, events(30, 3), (0.0, 1.0), m.s + n)
    means = [m.s * 0.5 + other * 20.0, m.s * 0.2 + other * 4.0, other * 9.0]
    return m.experiment("frequentist", unbinned, Channel("bins", means, np.array([23.0, 3.0, 10.0])))


def clean_tail():
    """The signal reaches where there is next to no background."""
    m = ModelBuilder()
    n = m.free(30.0, 0.0)
    shape = m.s * gauss(0.7, m.measured(0.1, 0.01, 0.01)) + n * gauss(0.0, m.free(0.2, 0.02, 2.0))
    return m.experiment("frequentist", Channel("x", shape, events(30) ** 1.5 / 2, (0.0, 1.0), m.s + n))


def uncertain(position=0.002, efficiency=0.1, log_normal=False, signal=0, ensemble="frequentist"):
    """A narrow peak, with these errors on its position and its efficiency."""
    m = ModelBuilder()
    factor = (
        f.apply("exp", m.measured(0.0, efficiency, -INF)) if log_normal else m.measured(1.0, efficiency, -INF)
    )
    s, n = m.s * factor, m.free(150.0, 0.0)
    shape = s * gauss(m.measured(0.5, position), 0.03) + n * falling(m.free(-0.5, -9, 9))
    return m.experiment(ensemble, Channel("x", shape, events(150, signal), (0.0, 1.0), s + n))


MODELS = {
    "excess": peak,
    "deficit": functools.partial(peak, signal=-7),
    "hybrid": functools.partial(peak, "hybrid"),
    "few events": functools.partial(peak, b=10, signal=1),
    "many events": functools.partial(peak, b=1500, signal=20),
    "bounded": functools.partial(peak, signal=-3, lowest=0.0),
    "two peaks": two_peaks,
    "parabola": parabola,
    "cancelling": cancelling,
    "fraction": fraction,
    "bins beside events": bins_beside_events,
    "clean tail": clean_tail,
}
