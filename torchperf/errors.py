"""The errors and warnings that torchperf raises, and the checks on plain arguments."""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

_Number = TypeVar("_Number", int, float)


class InputError(ValueError):
    """Raised when an argument, a model or a file cannot be used. The message names the cause."""


class TorchperfWarning(UserWarning):
    """The base of every warning that torchperf issues."""


class MisfitWarning(TorchperfWarning):
    """The response model does not explain the rows that were observed."""


class HorizonWarning(TorchperfWarning):
    """The learner cannot finish what it has to do within its horizon."""


class SensitivityWarning(TorchperfWarning):
    """The data moved more between deployments than the given sensitivity allows."""


class FeedbackWarning(TorchperfWarning):
    """The observed rows lack the rejected, or contradict what was expected of the deployed model."""


class AccidentWarning(FeedbackWarning):
    """The observed rows or outcomes look like a broken export, and have been set aside."""


class SafetyWarning(TorchperfWarning):
    """No model is known to keep to `max_risk`, so the learner stays with one that it has deployed."""


def warn(message: str, category: type[TorchperfWarning]) -> None:
    """Issue a warning from the caller's own line, however deep in the library it arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchperf", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: int, least: int = 1) -> int:
    """Return `value` as an int, or refuse it under its name."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or refuse it under its name."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "zero or more" if or_zero else "above zero"
        raise InputError(f"{name} must be a finite number, {wanted}, not {value!r}.")
    return number


def real_number(name: str, value: float) -> float:
    """Return `value` as a finite float, or refuse it under its name."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def probability(name: str, value: float) -> float:
    """Return `value` as a float strictly between 0 and 1, or refuse it under its name."""
    if not isinstance(value, numbers.Real) or not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def optional(check: Callable[..., _Number], name: str, value: Any, **options: Any) -> _Number | None:
    """Apply one of these checks to a value that may also be None."""
    return None if value is None else check(name, value, **options)
