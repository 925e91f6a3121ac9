"""A Griffe extension that shows methods as `help` does, where the source alone would hide them."""

from typing import Any

import griffe


def _bound(attribute: griffe.Attribute) -> griffe.Function | None:
    """Return the method that an assignment such as `jitter = sensitivity.jitter` makes."""
    if not isinstance(attribute.value, griffe.Expr):
        return None
    try:
        function = attribute.modules_collection[attribute.value.canonical_path]
        if not function.is_function:
            return None
    except (AttributeError, KeyError, griffe.AliasResolutionError):
        return None
    return griffe.Function(
        attribute.name,
        lineno=attribute.lineno,
        parameters=griffe.Parameters(*list(function.parameters)[1:]),
        returns=function.returns,
        docstring=function.docstring,
    )


class Methods(griffe.Extension):
    """Show functions that a class binds as methods, and let overrides inherit their docstrings."""

    def on_class(self, *, cls: griffe.Class, **unused: Any) -> None:
        for name, member in list(cls.members.items()):
            if isinstance(member, griffe.Attribute) and (method := _bound(member)):
                cls.set_member(name, method)
            elif not member.is_alias and not member.docstring and not name.startswith("_"):
                inherited = (base.members[name] for base in cls.mro() if name in base.members)
                member.docstring = next((x.docstring for x in inherited if x.docstring), None)
