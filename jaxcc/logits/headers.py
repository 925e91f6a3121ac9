"""What the headers of a table of hauls mean. The common ones are those of `jaxcc.read`."""

import re
from collections.abc import Iterable
from typing import Any

from jaxcc.data.columns import (
    AGE_HEADER,
    COUNT_HEADERS,
    KEY_HEADERS,
    LENGTH_HEADER,
    SIZE_HEADERS,
    TRAIT_HEADER,
    simple,
)

_ROLES = {
    "age": AGE_HEADER.pattern,
    "length": LENGTH_HEADER.pattern + r"|(length|len|lngt)(class|group|bin)?(cm|mm)?|[tf]l(cm|mm)?",
    "count": "|".join(COUNT_HEADERS),
    "unit": r"(haul|tow|trip|sample)(id|no|number)?",
    "size": "|".join(SIZE_HEADERS),
    "share": r"prop.*|percent|obs.*",
    "key": "|".join(KEY_HEADERS),
    "trait": TRAIT_HEADER.pattern,
    # One haul has one of each of these.
    "occasion": "year|yr|season|quarter|month|survey|cruise|ship|vessel|region|area|lake",
    "total": "all|totals?|sum",
}


def headed(columns: Iterable[Any], *roles: str) -> list[str]:
    """Return the columns whose headers suggest any of these roles."""
    pattern = re.compile("|".join(_ROLES[role] for role in roles))
    return [column for column in columns if pattern.fullmatch(simple(column))]
