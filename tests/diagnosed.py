"""An analysis with every diagnostic, made once."""

from dataclasses import replace
from functools import cache

from counted import B, S, binned, gaussian

from cls_derivatives.checks.diagnostics import NAMES
from cls_derivatives.search import Search
from cls_derivatives.toys.make import Workers

HOSTILE = "=<img src=x onerror=alert(1)>,$_"
EVERYTHING = Search(["R"], 2000, diagnostics=NAMES, inject=5, diagnostic_toys=320)


@cache
def diagnosed_analysis():
    return EVERYTHING.run(binned([S + B, B + 0.0], [7, 5], {"b": 6.0}, [gaussian(B - 6.0)]), 1, Workers(1))


def crowded_analysis():
    """With many parameters, and names and texts that are hard to lay out."""
    analysis = diagnosed_analysis()
    found = analysis.diagnostics
    names = [HOSTILE, *(f"JET_EffectiveNP_Modelling_{k}_staterror_SR_meff_high[{k}]" for k in range(29))]
    pulls = [replace(found.pulls[0], name=name, pull=1.5 - 0.1 * k) for k, name in enumerate(names)]
    rows = [
        replace(found.impacts.parameters[0], name=name, method="toys" if k < 3 else "asymptotic")
        for k, name in enumerate(names)
    ]
    return replace(
        analysis,
        title="A_title_without_any_space_" * 4,
        warnings=["The file " + "/a_long_folder" * 9 + " is empty."],
        provenance={"config": {"channels": {"signal_region": {"data": {"sha256": "0123456789abcdef" * 4}}}}},
        fit=replace(analysis.fit, parameters=dict.fromkeys(names, (1.0, 0.1))),
        diagnostics=replace(found, pulls=pulls, impacts=replace(found.impacts, parameters=rows)),
    )
