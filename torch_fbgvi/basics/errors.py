"""The library's refusals and warnings."""

from __future__ import annotations

import contextlib
import inspect
import math
import numbers
import os
import warnings

import torch

# A warning skips the frames in these places: this package, and the wrappers that torch and contextlib put around it.
_LIBRARIES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
    contextlib.__file__,
)


class FBGVIError(Exception):
    """Base of every refusal. The message names the cause and a remedy."""


class InputError(FBGVIError, ValueError):
    """An argument, a model or a file cannot be used as given."""


class TooLargeError(InputError):
    """No Gaussian that holds the model's correlations would fit in memory."""


class FitError(FBGVIError, RuntimeError):
    """A fit or an optimizer cannot go on."""


class FBGVIWarning(UserWarning):
    """A result needs care: a fit has not converged, a step was skipped, a slow path is in use."""


def warn(message: str) -> None:
    """Issue an `FBGVIWarning` that points at the first frame of the user's code."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FBGVIWarning, stacklevel=level)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """Return `value` as a positive finite float, or refuse it by name."""
    try:
        number = math.nan if isinstance(value, (bool, str)) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive finite number, but got {value!r}.")
    return number


def missing_extra(feature: str, package: str, extra: str) -> FBGVIError:
    """The refusal for a feature whose optional dependency is not installed."""
    return _MissingExtraError(
        f"{feature} needs {package}. Run `pip install {package}`, "
        f'or `pip install ".[{extra}]"` in a clone of torch_fbgvi.'
    )


class _MissingExtraError(FitError, ImportError):
    pass
