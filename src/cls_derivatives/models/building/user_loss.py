"""A loss from the analyst's own Python function."""

from __future__ import annotations

import importlib.util
import inspect
import sys
import traceback
from typing import Any

import zfit

from ...errors import InputError, available
from ...inputs.config import Config
from ...inputs.events import Inputs


def call_loss_function(config: Config, inputs: Inputs) -> Any:
    """Runs the file that `loss` names, and calls the function with `data` and `blind` if it takes them."""
    path, name = inputs.script, str(config.loss).rpartition(":")[2]
    assert path is not None
    spec = importlib.util.spec_from_file_location(f"_cls_derivatives_loss_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    # As for a script, so that it can import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
        function = getattr(module, name, None)
        if not callable(function):
            own = [key for key, value in vars(module).items() if inspect.isfunction(value)]
            raise InputError(f"loss: {path} has no function '{name}'. {available(name, own)}")
        loss = function(**_arguments(function, config, inputs))
    except InputError:
        raise
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise InputError(f"loss: {where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    if not isinstance(loss, zfit.interface.ZfitLoss):
        raise InputError(f"loss: {config.loss} returned a {type(loss).__name__}, not a zfit loss.")
    return loss


def _arguments(function: Any, config: Config, inputs: Inputs) -> dict[str, Any]:
    takes = inspect.signature(function).parameters
    arguments: dict[str, Any] = {}
    if "blind" in takes:
        arguments["blind"] = config.blind
    elif config.blind:
        raise InputError(
            f"loss: {config.loss} takes no argument 'blind', so it would read the observed events. "
            "Add one, and leave out or replace the events that it hides."
        )
    if inputs.data_files:
        if "data" not in takes:
            raise InputError(
                f"loss: {config.loss} takes no argument 'data', so it would ignore the data file."
            )
        arguments["data"] = inputs.data_files[0] if len(inputs.data_files) == 1 else inputs.data_files
    elif "data" in takes and (config.blind is True or takes["data"].default is inspect.Parameter.empty):
        arguments["data"] = None
    return arguments
