"""A bad index is caught, and every kind of model makes its toys without one."""

import functools
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from test_published_kernel import generated, ready, toys_of
from test_structured_fits import templates
from unbinned_models import MODELS, ModelBuilder, events, peak

from cls_derivatives.compiler.jit import Entry, Packed, address, call, inlined, part, reals_at, routine
from cls_derivatives.compiler.jit.checks import VARIABLE
from cls_derivatives.compiler.lanes import lane_numbers, load, load_eight, store
from cls_derivatives.errors import InputError
from cls_derivatives.fitting.compiled import CompiledEngine
from cls_derivatives.fitting.experiment import Experiment
from cls_derivatives.likelihood import Channel, Constraints, Likelihood, Parameters
from cls_derivatives.likelihood import formula as f
from cls_derivatives.models.published import read_model
from cls_derivatives.models.published.likelihood import likelihood_of
from cls_derivatives.toys.make.blocks import make_block
from cls_derivatives.toys.make.tally import Span
from cls_derivatives.toys.plan import Request, make_plan

DATA = Path(__file__).parents[2] / "configs" / "data"


@pytest.fixture(autouse=True)
def checked(monkeypatch):
    monkeypatch.setenv(VARIABLE, "1")


@routine
def _mark(row, i):
    row[i] = 1.0


@inlined
def _access(how, table, i):
    row = table[1]
    if how == 0:
        _mark(row, i)
    elif how == 1:
        row[0] = table[0, i]
    elif how == 2:
        row[0] = table[i][0]
    elif how == 3:
        row[0] = load(row, i)[0]
    elif how == 4:
        row[0] = load_eight(row, i)[0]
    elif how == 5:
        store(row, i, 1.0)
    elif how == 6:
        row[0] = len(part(row, 4, i))
    elif how == 7:
        row[0] = part(row, 4, 2)[i]
    elif how == 8:
        row[0] = lane_numbers()[i]
    elif how == 9:
        row[0] = reals_at(address(row, 0), 5)[i]
    else:
        row[0] = reals_at(address(row, i), 1)[0]
    return 7


access = Entry(_access)
#: For each branch: the last good `i`, and the message for the next.
CASES = [
    (9, "index 10 is out of range for the length 10"),
    (9, "index 10 is out of range for the length 10"),
    (2, "index 3 is out of range for the length 3"),
    (6, "slice 7:11 is out of range for the length 10"),
    (2, "slice 3:11 is out of range for the length 10"),
    (6, "slice 7:11 is out of range for the length 10"),
    (6, "slice 4:11 is out of range for the length 10"),
    (1, "index 2 is out of range for the length 2"),
    (7, "index 8 is out of range for the length 8"),
    (4, "index 5 is out of range for the length 5"),
    (9, "index 10 is out of range for the length 10"),
]


@pytest.mark.parametrize("how", range(len(CASES)))
def test_each_kind_of_access_stops_at_both_ends(how):
    (last, message), table = CASES[how], np.zeros((3, 10))
    with pytest.raises(IndexError, match=message):
        access(how, table, last + 1)
    with pytest.raises(IndexError, match="out of range"):
        access(how, table, -1)
    assert not table.any()
    assert access(how, table, 0) == access(how, table, last) == 7


def test_the_error_names_the_routine_its_line_and_its_caller():
    with pytest.raises(IndexError) as caught:
        access(0, np.zeros((3, 10)), 12)
    places = re.findall(r"\.(\w+), line (\d+): (.*)", str(caught.value))
    assert [(name, text) for name, _, text in places] == [("_mark", "row[i]"), ("_access", "_mark(row, i)")]
    lines = Path(__file__).read_text("utf-8").splitlines()
    assert all(text in lines[int(number) - 1] for _, number, text in places)


def test_only_the_variable_turns_the_checks_on(monkeypatch):
    """The index lands in the next row, so it does no harm here."""
    table = np.zeros((3, 10))
    with pytest.raises(IndexError):
        access(0, table, 12)
    monkeypatch.delenv(VARIABLE)
    assert access(0, table, 12) == 7 and table[2, 2] == 1
    monkeypatch.setenv(VARIABLE, "yes")
    with pytest.raises(InputError, match="must be 0 or 1"):
        access(0, table, 0)


@Entry
def _through_an_address(function, packed, after):
    call(function, packed)
    after[0] = 1.0


def test_a_routine_that_is_called_by_address_stops_its_caller_and_no_other_thread():
    def stopped(i):
        arguments, after = (0, np.zeros((3, 10)), i), np.zeros(1)
        packed = Packed(arguments)
        try:
            _through_an_address(access.address(*arguments), packed.address, after)
        except IndexError as error:
            return f"index {i} " in str(error) and not after[0]
        return False

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(stopped, range(40))) == [i >= 10 for i in range(40)]


def several_observables(count):
    m = ModelBuilder()
    n, x = m.free(30.0, 0.0), f.coordinates(count)
    shape = m.s * functools.reduce(lambda a, b: a * b, [2.0 * one for one in x]) + n
    data = np.random.default_rng(1).random((33, count))
    channel = Channel("xy", shape, data, (0.0, 1.0), m.s + n, axes=((0.0, 1.0),) * count)
    parameters = Parameters(["s", "n"], *np.array(m.rows).T.copy())
    engine = CompiledEngine(Likelihood(parameters, [channel], Constraints()))
    return Experiment(engine, "hybrid")


def coupling():
    """The density is not linear in s."""
    m = ModelBuilder(lowest=0.0)
    s, n = m.s * m.s, m.measured(20.0, 3.0)
    return m.experiment("frequentist", Channel("x", s * 2.0 * f.X + n, events(21), (0.0, 1.0), s + n))


def workspace(ensemble):
    model = read_model(DATA / "workspace.json", [DATA / "signal.json"])
    engine = CompiledEngine(likelihood_of(model))
    return Experiment(engine, ensemble)


QUICK = {
    "workspace, frequentist": lambda: workspace("frequentist"),
    "workspace, hybrid": lambda: workspace("hybrid"),
    "events, hybrid": lambda: peak("hybrid"),
    "bins beside events": MODELS["bins beside events"],
    "coupling": coupling,
    "two observables": lambda: several_observables(2),
    "bins with shared parameters": lambda: templates(4, 10, 30.0, 50.0),
}
SLOW = {
    "three observables": lambda: several_observables(3),
    "bins with local parameters": lambda: templates(14, 2, 30.0, 50.0),
    "empty bins": lambda: templates(14, 0, 2.0, 2.0),
    **{name: make for name, make in MODELS.items() if name not in ("hybrid", "bins beside events")},
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.validation) for name in SLOW)]
)
def test_no_kind_of_model_leaves_its_arrays(name, monkeypatch):
    """The toys are counted as in a scan: in SIMD batches, where the model allows that. 203 leaves a rest."""
    model = (QUICK | SLOW)[name]()
    plan = make_plan(model, Request(["R", "qtilde"], lift=name not in ("bounded", "coupling")))
    ours = make_block(model.engine, plan, Span(1, 0, 0, 203))
    monkeypatch.delenv(VARIABLE)
    theirs = make_block(model.engine, plan, Span(1, 0, 0, 203))
    # The compiler may round differently around a check, and a fit may then end a step earlier.
    assert np.quantile(np.abs(ours.toys["R"] - theirs.toys["R"]), 0.9) < 1e-3


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5])
def test_no_kind_of_modifier_leaves_its_tables(seed):
    engine, spec = ready(generated(seed), ("frequentist", "hybrid")[seed % 2])
    assert toys_of(engine, spec, 21).succeeded.mean() > 0.5
