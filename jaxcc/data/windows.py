"""The refusals of a choice of ages that catch curves, survival and mortality draw on."""

from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError
from jaxcc.messages import spelled


def refusal(data: Compositions, text: str) -> DataError:
    """Return an error about a whole table, which names its file."""
    return DataError(f"{data.source}: {text}" if data.source else text)


def check_one_end(last_age: int | None, plus_age: int | None) -> None:
    """Refuse to both leave out and pool the oldest fish."""
    if last_age is not None and plus_age is not None:
        raise DataError(
            f"Give {spelled('last_age')} to leave older fish out or {spelled('plus_age')} to pool "
            "them, not both."
        )


def check_first_age(data: Compositions, first_age: int) -> None:
    """Refuse a first age that the table does not reach. A list of fish reaches down to 0."""
    if not (0 if data.open_ended else data.bins[0]) <= first_age <= data.bins[-1]:
        raise refusal(
            data,
            f"The first age, {first_age}, is outside the table's ages ({data.bin_labels[0]} to "
            f"{data.bin_labels[-1]}). Choose one within them, or add the missing ages with "
            "counts of 0.",
        )


def check_edges(data: Compositions, **ages: int | None) -> None:
    """Refuse a `first_age`, `plus_age` or `last_age` that would split a bin of several ages."""
    for name, age in ages.items():
        if age is not None:
            edge = age + (name == "last_age")
            if (split := (data.bins < edge) & (edge <= data.bin_ends)).any():
                raise refusal(
                    data,
                    f"{spelled(name)} splits the bin {data.bin_labels[split.argmax()]}: move it "
                    "to the edge of a bin.",
                )
