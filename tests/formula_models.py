"""A model written directly as formulas, for tests that need toys but not TensorFlow."""

import sys

import numpy as np

from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.likelihood import Channel, Constraints, Likelihood, Measurement, Parameters
from cls_derivatives.likelihood import formula as f
from cls_derivatives.search import Search
from cls_derivatives.toys.make.workers import Workers
from cls_derivatives.toys.scan import Precision
from cls_derivatives.toys.store import locked


def ramp(background=20.0, events=22, data=None):
    """A signal that rises with x, on a flat background known to ± 3."""
    s, b = f.parameter(0), f.parameter(1)
    parameters = Parameters(
        ["s", "b"], np.array([1.0, background]), np.array([-np.inf, 0]), np.full(2, np.inf)
    )
    mean = (b - background) / 3
    constraints = Constraints([Measurement(mean, 0.5 * (mean - f.centre(0)) * (mean - f.centre(0)), 0.0)])
    data = np.linspace(0.05, 0.99, events) if data is None else data
    channel = Channel("ramp", s * 3.0 * f.X * f.X + b, data, (0.0, 1.0), s + b)
    return Experiment(CompiledEngine(Likelihood(parameters, [channel], constraints)), "hybrid")


def scan_into(folder, goal, seed=1, workers=None, model=None, **options):
    model = model or ramp()
    with locked(folder) as held:
        scan = Search(**options).open(model, seed, held)
        scan.run(model.engine, seed, goal, workers or Workers(1))
    return scan


GOAL = Precision(limit=0.0008, delta=0.01)

if __name__ == "__main__":
    scan_into(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else GOAL)
