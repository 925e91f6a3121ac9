"""The exceptions and warnings that jaxcc raises."""

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from statistics import NormalDist

from jaxcc.messages import Message, spelled, without_figures
from jaxcc.messages import listing as listing


class JaxccError(Exception):
    """Base class of every error that jaxcc raises on purpose."""


class DataError(JaxccError, ValueError):
    """The data or options cannot be used. The message gives the place, cause and remedy."""


class JaxccWarning(UserWarning):
    """Something about the data or a result that the analyst should know before using it."""


def warn(message: str, category: type[JaxccWarning] = JaxccWarning) -> None:
    """Issue a warning that points at the user's own line. Its argument is a `Message`."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(1), 2
    if not isinstance(message, Message):  # of one kind, if one line says it and it begins alike
        opening = without_figures(message).split()[:3]
        message = Message(message, f"{frame.f_globals['__name__']}:{frame.f_lineno} {opening}")
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


@contextlib.contextmanager
def withheld() -> Iterator[list[Message]]:
    """Yield a list that takes jaxcc's warnings, in place of the user, once the block ends."""
    messages: list[Message] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxccWarning)
        yield messages
    for item in caught:
        if isinstance(item.message, JaxccWarning):
            messages.append(Message.of(item.message.args[0]))
        else:
            warnings.warn(item.message, stacklevel=3)


def unknown(what: str, given: object, choices: Iterable[object]) -> DataError:
    """Build the error for a name that is not among the choices."""
    names = [str(choice) for choice in choices]
    if not names:
        return DataError(f"Unknown {what} {given!r}: there are none to choose from.")
    near = difflib.get_close_matches(str(given), names[:1000], n=1, cutoff=0.8)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return DataError(f"Unknown {what} {given!r}.{hint} Choose from: {listing(names, 20)}.")


def whole_number(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """Return an option as an int, or say why it is not a whole number in range."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least and (most is None or number <= most):
            return int(value)  # type: ignore[call-overload, no-any-return]
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    name = spelled(name) if name.isidentifier() and "_" in name else name
    raise DataError(f"{name} must be a whole number {limits}, not {value!r}.")


def confidence_level(level: float) -> float:
    """Return the level of an interval, or say why it is not one."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise DataError(f"level must lie between 0 and 1 (0.95 for 95%), not {level!r}.")
    return float(level)


def normal_quantile(level: float) -> float:
    """Return how many standard errors a normal interval of some level reaches each way."""
    return NormalDist().inv_cdf((1 + confidence_level(level)) / 2)
