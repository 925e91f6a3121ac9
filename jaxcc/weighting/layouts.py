"""One data set as the plain arrays that the compiled programs read, and their padding.

A set whose numbers JAX is tracing can be laid out too, but not stacked.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcc.data.sets import CompositionSet
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.sizes import bucket
from jaxcc.weighting.options import FORMS, WeightingOptions

BLOCK = 16  # years that are computed together
_CELLS, _DENSE_SETS = 2**19, 8  # what one stack holds


class BinSeries(NamedTuple):
    """A series of log ratios for each sex and year, with its bins moved to the front."""

    ratios: Any  # bins, sexes, years
    place: Any  # the same, or one cell if sigma does not vary by bin
    lengths: Any  # sexes, years
    variance: Any  # years: the paper's W**2


class Dense(NamedTuple):
    """Log ratios in their own bins, and what a covariance matrix is built from.

    `mask` and `position` have one row if every year is alike, so that one matrix serves all.
    """

    ratios: Any  # years, bins
    mask: Any
    position: Any
    sex: Any  # bins
    place: Any  # bins
    variance: Any  # years, and 0 in padding
    matrix: Any  # the user's covariance, or one cell


class Cells(NamedTuple):
    """The proportions themselves, for a likelihood with no correlations."""

    observed: Any  # years, bins
    expected: Any
    mask: Any
    n: Any  # years, and 0 in padding
    relative: Any


def _is_full(mask: Any) -> bool:
    return isinstance(mask, np.ndarray) and bool(mask.all())


def _log_ratios(data: CompositionSet) -> Any:
    xp = namespace(data.observed)
    if _is_full(data.mask):
        ratios = xp.log(data.observed) - xp.log(data.expected)
        return ratios - ratios.sum(1, keepdims=True) / ratios.shape[1]
    observed, expected = (xp.where(data.mask, part, 1) for part in (data.observed, data.expected))
    ratios = xp.log(observed) - xp.log(expected)
    return (ratios - (ratios.sum(1) / xp.maximum(data.mask.sum(1), 1))[:, None]) * data.mask


def _ranks(data: CompositionSet) -> tuple[np.ndarray, np.ndarray]:
    """Number the bins by age or length, alike for each sex, and place them from -0.5 to 0.5."""
    rank = np.unique(data.bins, return_inverse=True)[1]
    return rank, rank / max(rank.max(), 1) - 0.5


def series(design: WeightingOptions, name: str, data: CompositionSet) -> BinSeries:
    """Lay out a set whose sexes are independent, or form one sequence."""
    ratios, variance = _log_ratios(data), 1 / design._relative_sizes(data)
    apart = design._structure(name, data) == "independent"
    if not (apart or design.sigma_by_bin) and _is_full(data.mask):
        lengths = np.full((1, len(ratios)), ratios.shape[1])
        return BinSeries(ratios.T[:, None], np.zeros((1, 1, 1)), lengths, variance)
    sex = data.sex_index if apart else np.zeros(len(data.bins), int)
    xp, known = namespace(ratios), namespace(data.mask)
    own = data.mask[None] & (sex == np.arange(sex.max() + 1)[:, None, None])
    lengths = own.sum(-1)
    longest = lengths.max() if known is np else np.bincount(sex).max()
    order = known.argsort(~own, axis=-1, stable=True)[..., :longest]
    kept = np.arange(longest)[None, None] < lengths[..., None]
    moved = xp.take_along_axis(ratios[None], order, -1) * kept
    place = (
        known.asarray(_ranks(data)[1])[order] * kept if design.sigma_by_bin else np.zeros((1, 1, 1))
    )
    return BinSeries(moved.transpose(2, 0, 1), place.transpose(2, 0, 1), lengths, variance)


def dense(design: WeightingOptions, name: str, data: CompositionSet) -> Dense:
    """Lay out a set for a full covariance matrix."""
    structure, (rank, place) = design._structure(name, data), _ranks(data)
    xp = namespace(data.mask)
    mask = data.mask[:1] if xp is np and (data.mask == data.mask[:1]).all() else data.mask
    # Between the sexes a lag is a difference in age, so pooling cannot close the gaps.
    in_sequence = structure in ("bin-order", "independent")
    position = xp.maximum(mask.cumsum(1) - 1, 0) if in_sequence else np.tile(rank, (len(mask), 1))
    matrix = design._matrix(data) if structure == "user" else np.zeros((1, 1))
    variance = 1 / design._relative_sizes(data)
    return Dense(_log_ratios(data), mask, position, data.sex_index, place, variance, matrix)


def cells(design: WeightingOptions, name: str, data: CompositionSet) -> Cells:
    """Lay out a set for a likelihood with no correlations."""
    return Cells(data.observed, data.expected, data.mask, data.n, design._relative_sizes(data))


def _largest(layouts: Sequence[Any]) -> tuple[int, ...]:
    return tuple(np.max([layout[0].shape for layout in layouts], 0).tolist())


def _stack(leaves: Sequence[np.ndarray], shape: Sequence[int], count: int) -> np.ndarray:
    """Stack arrays along a new first axis of length `count`, and pad them with zeros."""
    field = np.zeros((count, *shape), leaves[0].dtype)
    for row, leaf in zip(field, leaves, strict=False):
        row[tuple(map(slice, leaf.shape))] = leaf
    return field


def _store(rows: np.ndarray, length: int) -> np.ndarray:
    """Pad rows to `length`, or to the next power of two for a set that is longer by itself."""
    return _stack([rows], (max(length, 1 << (len(rows) - 1).bit_length()), *rows.shape[1:]), 1)[0]


class SeriesStack(NamedTuple):
    """Sets in rows of 16 years. The sizes are values, so that one program fits any shape.

    Each block of 16 years has a row of W**2, then a row for every bin of every sex.
    """

    rows: Any
    kept: Any
    place: Any
    blocks: Any
    sexes: Any
    bins: Any


def stack_series(layouts: Sequence[BinSeries]) -> SeriesStack:
    """Stack series, which `capacity` has counted."""
    (bins, sexes, years), count = _largest(layouts), len(layouts)
    blocks = -(-years // BLOCK)
    shape = (bins, sexes, blocks * BLOCK)
    ratios, place, lengths, variance = zip(*layouts, strict=True)
    header = _stack(variance, shape[2:], count).reshape(count, blocks, 1, BLOCK)

    def rows(values: np.ndarray) -> np.ndarray:
        values = values.reshape(count, bins, sexes, blocks, BLOCK).transpose(0, 3, 2, 1, 4)
        parts = [header.astype(values.dtype), values.reshape(count, blocks, -1, BLOCK)]
        return _store(np.concatenate(parts, 2).reshape(-1, BLOCK), _CELLS // BLOCK)

    kept = np.arange(bins)[:, None, None] < _stack(lengths, shape[1:], count)[:, None]
    places = rows(_stack(place, shape, count)) if place[0].size > 1 else np.zeros((1, BLOCK))
    return SeriesStack(rows(_stack(ratios, shape, count)), rows(kept), places, blocks, sexes, bins)


class CellsStack(NamedTuple):
    """Sets in blocks of 16 years, and how many blocks each has."""

    cells: Cells
    blocks: Any


def _width(bins: int) -> int:
    return next(width for width in (32, 128, 512, 2048) if bins <= width)


def _padded_cells(layouts: Sequence[Cells], years: int, bins: int) -> Cells:
    fields = zip(*layouts, strict=True)
    return Cells(*(_stack(f, (years, bins)[: f[0].ndim], len(layouts)) for f in fields))


def stack_cells(layouts: Sequence[Cells]) -> CellsStack:
    """Stack proportions, which `capacity` has counted."""
    years, bins = _largest(layouts)
    blocks, width = -(-years // BLOCK), _width(bins)
    fields = (
        f.reshape(-1, BLOCK, *f.shape[2:]) for f in _padded_cells(layouts, blocks * BLOCK, width)
    )
    return CellsStack(Cells(*(_store(f, _CELLS // BLOCK // width) for f in fields)), blocks)


def stack_dense(layouts: Sequence[Dense], count: int = _DENSE_SETS) -> Dense:
    """Stack dense layouts, which `capacity` has counted."""
    years, bins = map(bucket, _largest(layouts))
    rows = years if any(len(layout.mask) > 1 for layout in layouts) else 1
    side = bins if layouts[0].matrix.size > 1 else 1
    shapes = [(years, bins), (rows, bins), (rows, bins), (bins,), (bins,), (years,), (side, side)]
    full = [
        g._replace(mask=g.mask.repeat(rows, 0), position=g.position.repeat(rows, 0))
        if len(g.mask) == 1
        else g
        for g in layouts
    ]
    fields = zip(*full, strict=True)
    return Dense(*(_stack(f, shape, count) for f, shape in zip(fields, shapes, strict=True)))


def capacity(layouts: Sequence[Any]) -> int:
    """Return how many of these layouts a stack holds."""
    if isinstance(layouts[0], Dense):
        return _DENSE_SETS
    if isinstance(layouts[0], Cells):
        years, bins = _largest(layouts)
        rows = _width(bins)
    else:
        bins, sexes, years = _largest(layouts)
        rows = 1 + bins * sexes
    return max(_CELLS // (rows * BLOCK * -(-years // BLOCK)), 1)


def for_route(route: str) -> tuple[Any, Any]:
    """Return the functions that lay out a set for a kind of program, and that stack layouts."""
    if route == "series":
        return series, stack_series
    return (cells, stack_cells) if route in FORMS else (dense, stack_dense)


def padded_alike(layouts: Sequence[Any]) -> Any:
    """Pad layouts to one of a few shapes, with a row for each."""
    if isinstance(layouts[0], Dense):
        return stack_dense(layouts, len(layouts))
    if isinstance(layouts[0], Cells):
        return _padded_cells(layouts, *map(bucket, _largest(layouts)))
    bins, sexes, years = _largest(layouts)
    full = (bucket(bins), sexes, bucket(years))
    shapes = [full, full if layouts[0].place.size > 1 else (1, 1, 1), full[1:], full[2:]]
    fields = zip(*layouts, strict=True)
    return BinSeries(
        *(_stack(f, shape, len(layouts)) for f, shape in zip(fields, shapes, strict=True))
    )


def alone(layout: Any) -> Any:
    """Pad one set's layout to one of a few shapes."""
    return type(layout)(*(field[0] for field in padded_alike([layout])))
