"""What a design matrix can determine: aliased columns, precision and separation."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxcc.runtime.arrays import namespace, special_functions

_ALIASED = 1e-9


@dataclasses.dataclass(frozen=True)
class Basis:
    """Orthonormal columns, of which the first k span the first k columns that were kept.

    Attributes:
        kept: which columns are not combinations of earlier ones.
        to_columns: turns coefficients of the basis into those of the columns.
        relations: combinations of the columns that are zero in every fitted row.
        sizes: the columns' norms, by which a relation is judged.
    """

    kept: Bool[np.ndarray, " columns"]
    to_columns: Float[np.ndarray, "columns p"]
    relations: Float[np.ndarray, "columns aliased"]
    sizes: Float[np.ndarray, " columns"]

    def estimable(self, matrix: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " rows"]:
        """Tell which rows have a prediction that is the same whichever columns were dropped."""
        scale = np.abs(matrix / self.sizes).max(1, keepdims=True)
        limit = 1e-6 * scale * (self.sizes @ np.abs(self.relations))
        return np.asarray((np.abs(matrix @ self.relations) <= limit).all(1))


def orthonormalise(matrix: Float[np.ndarray, "rows columns"]) -> Basis:
    """Find a basis by Gram-Schmidt, dropping each column that the earlier ones explain."""
    columns = matrix.shape[1]
    sizes = np.linalg.norm(matrix, axis=0)
    found, upper = np.zeros(matrix.shape[::-1]), np.zeros((columns, columns))
    kept, rank = np.zeros(columns, bool), 0
    for j in range(columns):
        rest = matrix[:, j].copy()
        for _ in range(2):  # the second pass removes what rounding left
            overlap = found[:rank] @ rest
            rest -= overlap @ found[:rank]
            upper[:rank, j] += overlap
        if (size := np.linalg.norm(rest)) > _ALIASED * sizes[j]:
            found[rank], upper[rank, j], kept[j] = rest / size, size, True
            rank += 1
    to_columns = np.zeros((columns, rank))
    to_columns[kept] = linalg.solve_triangular(upper[:rank, kept], np.eye(rank))
    relations = np.eye(columns)[:, ~kept] - to_columns @ upper[:rank, ~kept]
    return Basis(kept, to_columns, relations, np.where(sizes > 0, sizes, 1))


def whitening(
    design: Float[Any, "rows p"], trials: Float[Any, " rows"], logits: Float[Any, " rows"]
) -> Float[Any, "p p"]:
    """Return a square root of the inverse information. It is large but finite under separation."""
    xp, expit = namespace(logits), special_functions(logits).expit
    weights = trials * expit(logits) * expit(-logits)
    _, values, vectors = xp.linalg.svd(xp.sqrt(weights)[:, None] * design, full_matrices=False)
    return vectors.T / xp.maximum(values, 1e-8)[None]


def open_directions(design: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "p open"]:
    """Return the changes of the coefficients that move none of these rows."""
    p = design.shape[1]
    _, values, vectors = np.linalg.svd(np.vstack([design, np.zeros((p, p))]), full_matrices=False)
    return np.asarray(vectors[values < 1e-9].T)


def separated_rows(
    design: Float[np.ndarray, "rows p"],
    successes: Float[np.ndarray, " rows"],
    trials: Float[np.ndarray, " rows"],
    logits: Float[np.ndarray, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """Find the rows whose fitted logit has no finite limit.

    A steep curve also has probabilities near 0 and 1, so those only name the suspects. A linear
    program then looks for a direction that improves some of them and harms no row.
    """
    pure = (trials > 0) & ((successes == 0) | (successes == trials))
    suspect = pure & (trials * np.exp(-np.abs(logits)) < 0.1)
    separated = np.zeros(len(trials), bool)
    if not suspect.any():
        return separated
    directions = open_directions(design[(trials > 0) & ~suspect])
    if not directions.size:
        return separated
    from scipy import optimize, sparse

    gains = np.where(successes > 0, 1, -1)[suspect, None] * (design[suspect] @ directions)
    sizes = np.linalg.norm(gains, axis=1, keepdims=True)
    gains /= np.where(sizes > 1e-8, sizes, np.inf)
    count, free = gains.shape
    answer = optimize.linprog(
        np.r_[np.zeros(free), -np.ones(count)],
        sparse.hstack([sparse.csr_array(-gains), sparse.eye_array(count)]),
        np.zeros(count),
        bounds=[(-1e6, 1e6)] * free + [(0, 1)] * count,
    )
    separated[suspect] = answer.x[free:] > 0.5 if answer.success else sizes[:, 0] > 1e-8
    return separated
