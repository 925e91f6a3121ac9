"""Messages as data, each worded once for Python or for the command line."""

import contextlib
import enum
import re
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Self

_FLAGS: ContextVar[bool] = ContextVar("jaxcc_flags", default=False)


@contextlib.contextmanager
def for_command_line() -> Iterator[None]:
    """Word the messages that are made inside a `with` block with flags, and not keywords."""
    token = _FLAGS.set(True)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def either(python: str, command: str) -> str:
    """Choose between two spellings of a remedy."""
    return command if _FLAGS.get() else python


def spelled(option: str, value: str | bool | None = None) -> str:
    """Spell an option as the user gives it, with any value. One in capitals stands for any."""
    flag = "--" + option.replace("_", "-")
    if value is None:
        return either(option, flag)
    text = value if isinstance(value, str) and value.isupper() else repr(value)
    return either(f"{option}={text}", flag if value is True else f"{flag} {text}")


class _Options(dict[str, Any]):
    def __missing__(self, option: str) -> str:
        name, _, on = option.partition("=")
        return spelled(name, True if on else None)


def worded(template: str, **values: object) -> str:
    """Fill in a template. A field with no value is an option, as in {first_age} or {joint=True}."""
    return template.format_map(_Options(values))


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


class Weight(enum.Enum):
    """How much a note matters to the user of a command."""

    HEADLINE = enum.auto()  # always printed
    DOUBT = enum.auto()  # printed as a warning
    PLAIN = enum.auto()
    ROUTINE = enum.auto()  # printed only under --verbose, even where plain notes are warnings


class Message(str):
    """A message's text, with what is known of it. A plain string is one of no particular kind.

    Attributes:
        body: the text without its subjects.
        kind: what like messages share, whatever their figures.
        subjects: the samples or groups that it concerns.
        parts: the messages that it joins, if there are several.
    """

    body: str
    kind: str
    weight: Weight
    subjects: tuple[str, ...]
    parts: tuple["Message", ...]

    def __new__(
        cls,
        body: str,
        kind: str = "",
        weight: Weight = Weight.PLAIN,
        subjects: Sequence[str] = (),
        place: str = "",
    ) -> Self:
        self = super().__new__(cls, f"{place}: {body}" if place else body)
        self.body, self.kind, self.weight = str(body), kind, weight
        self.subjects, self.parts = tuple(subjects), ()
        return self

    @classmethod
    def of(cls, text: str) -> "Message":
        """Return any text as a message."""
        return text if isinstance(text, Message) else cls(text)


def without_figures(text: str) -> str:
    """Return a kind for a message that was given none: its words, less their numbers."""
    return re.sub(r"\d[\d.,%]*(, \d[\d.,%]*)*", "", text)


def headline(text: str) -> Message:
    """Mark the note that says how an input was read."""
    return Message(text, weight=Weight.HEADLINE)


def routine(text: str) -> Message:
    """Mark a note that is usual for its kind of input, and that seldom matters."""
    return Message(text, weight=Weight.ROUTINE)


def doubt(kind: str, text: str) -> Message:
    """Mark a note that casts doubt on a result."""
    return Message(text, kind, Weight.DOUBT)


def about(subjects: Iterable[str], text: str, place: str = "") -> Message:
    """Put a message after its subjects, or after a `place` that names them."""
    names, old = tuple(subjects), Message.of(text)
    return Message(old, old.kind, old.weight, names, place or listing(names))


def joined(first: str, second: str) -> str:
    """Return two messages as one, which knows its parts."""
    if not (first and second):
        return first or second
    both = Message(f"{first} {second}")
    both.parts = (*parts_of(first), *parts_of(second))
    return both


def parts_of(text: str) -> tuple[Message, ...]:
    """Return the messages that a text joins, or the text alone."""
    return (whole := Message.of(text)).parts or (whole,)


def by_text(subjects: Iterable[str], texts: Iterable[object]) -> dict[str, list[str]]:
    """Return each distinct text that is not empty, with the subjects that it was said of."""
    found: dict[str, dict[str, None]] = {}
    for subject, text in zip(subjects, texts, strict=True):
        if isinstance(text, str) and text:
            found.setdefault(text, {})[subject] = None
    return {text: list(names) for text, names in found.items()}


def condensed(messages: Iterable[str]) -> list[str]:
    """Give like messages about different subjects as the first of them, and a list of the rest."""
    groups: list[list[Message]] = []
    for message in map(Message.of, messages):
        like = (
            group for group in groups
            if message.kind and message.subjects and group[0].subjects
            and group[0].kind == message.kind
            and all(other.subjects != message.subjects for other in group)
        )  # fmt: skip
        if (found := next(like, None)) is None:
            groups.append([message])
        else:
            found.append(message)
    return [
        f"{first} The like holds for {listing(others, 6)}: --verbose gives each one's figures."
        if (others := dict.fromkeys(x for m in rest for x in m.subjects)) else first
        for first, *rest in groups
    ]  # fmt: skip
