"""All templates of a likelihood as one `BinnedModel`, over the likelihood's own parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...likelihood import OwnConstraint, Parameters, Templates
from ...likelihood import templates as binned
from ...likelihood.templates import BinnedModel, Constraint, Formulas, Operation

_UNCONSTRAINED = OwnConstraint(False, 0.0)
_MODIFIERS = ("factors", "log_normals", "morphs", "cell_factors", "shifts", "pooled_errors")


def merged(terms: Sequence[Templates], parameters: Parameters, own: dict[int, OwnConstraint]) -> BinnedModel:
    """Its parameters are the likelihood's, and then a fixed one for each constant that a term needs."""
    constants = list(
        dict.fromkeys(c for term in terms for c in map(_constant_in, term.inputs) if c is not None)
    )
    rows = _rows(parameters, own, constants)
    constant_rows = {constant: i for i, constant in enumerate(constants, len(parameters.names))}
    first = {"value": len(rows.name), "channel": 0, "bin": 0, "sample": 0, "cell": 0}
    pieces = []
    for term in terms:
        model = term.model
        index, multiples = _placed(term, constant_rows, first["value"])
        pieces.append(_shifted(model, index, multiples, first))
        sizes = {
            "channel": model.channels.name,
            "bin": model.observed,
            "sample": model.samples.name,
            "cell": model.nominal,
        }
        for key, items in (sizes | {"value": pieces[-1]["formulas"].operation}).items():
            first[key] += len(items)
    whole = {key: _concatenated([piece[key] for piece in pieces]) for key in pieces[0]}
    whole["channels"] = whole["channels"]._replace(first_bin=np.r_[whole["channels"].first_bin, first["bin"]])
    whole["samples"] = whole["samples"]._replace(first_cell=np.r_[whole["samples"].first_cell, first["cell"]])
    if any(np.any(whole[table].parameter >= len(rows.name)) for table in _MODIFIERS[1:]):
        raise InputError("scale: the parameter of interest must multiply whole samples to be scaled.")
    return BinnedModel(parameters=rows, poi=0, **whole)


def _constant_in(value: Any) -> float | None:
    """The constant that an input is, or by which it multiplies a parameter."""
    return None if value.op == "parameter" else float((value.args[0] if value.args else value).data)


def _rows(parameters: Parameters, own: dict[int, OwnConstraint], constants: list[float]) -> binned.Parameters:
    size = len(parameters.names) + len(constants)
    is_poisson, *columns = np.array([own.get(i, _UNCONSTRAINED) for i in range(size)], dtype=float).T
    kind = np.where(is_poisson, Constraint.POISSON, np.isin(np.arange(size), list(own)) * Constraint.GAUSSIAN)
    start, lower, upper = (
        np.r_[x, constants] for x in (parameters.start, parameters.lower, parameters.upper)
    )
    names, fixed = (*parameters.names, *map(repr, constants)), np.arange(size) >= len(parameters.names)
    return binned.Parameters(
        names, start, np.where(is_poisson, np.maximum(lower, 0.0), lower), upper, fixed, kind, *columns
    )


def _placed(term: Templates, constant_rows: dict[float, int], first: int) -> tuple[Array, Formulas]:
    """The new index of each of a term's parameters and formulas; and formulas for its multiples."""
    index, operands = [], list[tuple[int, int]]()
    for value in term.inputs:
        if value.op == "mul":
            index.append(first + len(operands))
            operands.append((constant_rows[value.args[0].data], value.args[1].data))
        else:
            index.append(value.data if value.op == "parameter" else constant_rows[value.data])
    own = first + len(operands) + np.arange(len(term.model.formulas.operation))
    left, right = np.array(operands, dtype=np.int64).reshape(-1, 2).T
    return np.r_[index, own], Formulas(
        np.full(len(left), int(Operation.MULTIPLY)), left, right, np.zeros(len(left))
    )


def _shifted(model: BinnedModel, index: Array, multiples: Formulas, first: dict[str, int]) -> dict[str, Any]:
    """The model's arrays and tables, with every index as it will be in the merged model."""

    def moved(table: Any) -> Any:
        columns = table._asdict()
        changes = {
            key: index[columns[key]] for key in columns.keys() & {"parameter", "value", "left", "right"}
        }
        changes |= {
            key: columns[key] + first[key] for key in columns.keys() & {"channel", "bin", "sample", "cell"}
        }
        return table._replace(**changes)

    return {
        "channels": model.channels._replace(first_bin=model.channels.first_bin[:-1] + first["bin"]),
        "samples": moved(model.samples)._replace(first_cell=model.samples.first_cell[:-1] + first["cell"]),
        "formulas": _concatenated([multiples, moved(model.formulas)]),
        "positive_cells": model.positive_cells + first["cell"],
        **{key: getattr(model, key) for key in ("observed", "bin_floor", "nominal", "errors")},
        **{key: moved(getattr(model, key)) for key in _MODIFIERS},
    }


def _concatenated(items: list[Any]) -> Any:
    """Arrays, tuples of names, or tables whose columns are such."""
    if isinstance(items[0], np.ndarray):
        return np.concatenate(items)
    if hasattr(items[0], "_fields"):
        return type(items[0])(*(_concatenated(list(columns)) for columns in zip(*items, strict=True)))
    return tuple(name for names in items for name in names)
