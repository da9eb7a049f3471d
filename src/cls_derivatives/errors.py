"""The errors and warnings that the package raises."""

from __future__ import annotations

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator


class ClsError(Exception):
    """A failure that the package can explain in one message. Exit status 1."""


class InputError(ClsError, ValueError):
    """Bad input; the message names the cause. Exit status 2."""


class RangeError(InputError):
    """A limit lies outside the range that could be scanned."""


class MissingPackageError(InputError, ImportError):
    """The job needs a package that this install leaves out."""


class FitError(ClsError, RuntimeError):
    """The fit to the data, or too many fits to toys, failed."""


class StorageError(ClsError):
    """Toys or results could not be written."""


class ClsWarning(UserWarning):
    """Something that the reader of a result should know."""


class SlowModelWarning(ClsWarning):
    """The model cannot be compiled and runs on the zfit loop."""


@contextlib.contextmanager
def needing_zfit(subject: str) -> Iterator[None]:
    """For the imports that fail in the light install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("zfit", "tensorflow", "hepstats", "asdf"):
            raise
        raise MissingPackageError(
            f"{subject} needs zfit, hepstats and TensorFlow, which the light install leaves out. "
            "To add them, run `pip install .` in the folder of cls-derivatives' source."
        ) from None


def available(wanted: str, names: Iterable[str], most: int = 30) -> str:
    """The end of a message about an unknown name: the nearest match, and what there is."""
    known = [str(name) for name in names]
    by_lower_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(wanted.lower(), by_lower_case, n=1)
    hint = f"Did you mean '{by_lower_case[near[0]]}'? " if near else ""
    more = f" and {len(known) - most} more" if len(known) > most else ""
    return f"{hint}Available: {', '.join(known[:most]) or 'none'}{more}."


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """A job's warnings are part of its result. Only the notice of a slow model cannot wait for that."""
    with warnings.catch_warnings():
        own = [rule for rule in warnings.filters if issubclass(SlowModelWarning, rule[2])]
        warnings.simplefilter("ignore", ClsWarning)
        warnings.simplefilter("default", SlowModelWarning)
        # The user's filters still decide about that notice.
        for action, message, _, module, line in reversed(own):
            text, place = (getattr(pattern, "pattern", pattern or "") for pattern in (message, module))
            warnings.filterwarnings(action, text, SlowModelWarning, place, line)  # type: ignore[arg-type]
        yield
