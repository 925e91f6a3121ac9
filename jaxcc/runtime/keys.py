"""Random keys that depend on a replicate's identity, never on how the batch was cut."""

import hashlib
import secrets

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxcc.errors import whole_number


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one so that the result can record it."""
    return secrets.randbits(31) if seed is None else whole_number("seed", seed, 0, 2**63 - 1)


def replicate_ids(seed: int, stream: str, indices: np.ndarray) -> UInt32[np.ndarray, "rows 3"]:
    """Identify replicates by seed, stream (a sample's label, say) and index."""
    digest = hashlib.blake2b(f"{seed}:{stream}".encode(), digest_size=8).digest()
    ids = np.empty((len(indices), 3), np.uint32)
    ids[:, :2], ids[:, 2] = np.frombuffer(digest, "<u4"), indices
    return ids


def replicate_key(identity: UInt32[Array, " 3"]) -> PRNGKeyArray:
    """Turn one row of `replicate_ids` into a key."""
    return jax.random.fold_in(
        jax.random.wrap_key_data(identity[:2], impl="threefry2x32"), identity[2]
    )
