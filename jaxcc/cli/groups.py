"""Options that commands take as a group, so that each is declared once."""

import inspect
from collections.abc import Callable
from typing import Any, get_type_hints


class Group(dict[str, Any]):
    """A dictionary of options. A subclass declares each as an annotated attribute."""


def with_groups(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a command whose signature spells out each `Group` parameter as its options."""
    parameters, groups = [], {}
    for parameter in inspect.signature(function).parameters.values():
        kind = parameter.annotation
        if not (isinstance(kind, type) and issubclass(kind, Group)):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        hints = get_type_hints(kind, include_extras=True)
        groups[parameter.name] = kind, hints
        parameters += [
            inspect.Parameter(
                name, parameter.KEYWORD_ONLY, default=getattr(kind, name), annotation=hint
            )
            for name, hint in hints.items()
        ]

    def command(**given: Any) -> Any:
        for name, (kind, hints) in groups.items():
            given[name] = kind({option: given.pop(option) for option in hints})
        return function(**given)

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__name__, command.__doc__ = function.__name__, function.__doc__
    return command
