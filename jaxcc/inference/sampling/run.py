"""Running many chains on many data sets, across every core."""

import dataclasses
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcc.data.labels import label
from jaxcc.errors import DataError, unknown, whole_number
from jaxcc.inference.sampling.chains import (
    BLOCK,
    PHASES,
    SAMPLERS,
    Target,
    Tuning,
    advance_chains,
    start_chains,
    target_of,
)
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.messages import spelled
from jaxcc.runtime import sizes
from jaxcc.runtime.keys import replicate_ids, resolve_seed
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import cast, computing, current, progress_bar
from jaxcc.runtime.tiling import map_chunks, pad, take, to_host

MAX_DRAWS = 100_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class SamplerOptions:
    """How to run the sampler. Every `sample` function and method takes these as keywords.

    Some models have other defaults, which their own `sample` states.

    Args:
        chains: how many chains each data set gets.
        draws: how many draws each chain keeps.
        warmup: how many steps each chain first spends on tuning.
        sampler: "blackjax" or "numpyro" for their NUTS, or "blackjax-hmc" for Hamiltonian paths of
            preset, varied lengths. That builds no tree, and is quicker on small, smooth models.
        target_accept: raise this towards 1 to take shorter steps and avoid divergences.
        max_tree_depth: a step takes at most 2 to this power gradients.
        dense_mass: learn correlations between parameters, not only their scales.
        adapt_mass: turn this off for a model that is already scaled to unit variances.
        jitter: each start moves at random by up to this much, unconstrained.
        width: how many chains advance together in one vectorised program. The default is 1 on a
            CPU, where chains share the cores, and all that its memory allows on an accelerator.
    """

    chains: int = 4
    draws: int = 1000
    warmup: int = 1000
    sampler: str = "blackjax"
    target_accept: float = 0.8
    max_tree_depth: int = 10
    dense_mass: bool = False
    adapt_mass: bool = True
    jitter: float = 0.1
    width: int | None = None

    def __post_init__(self) -> None:
        limits = {"chains": (1, 10**5), "draws": (8, 10**8), "warmup": (20, 10**7)}
        for name, (least, most) in {**limits, "max_tree_depth": (1, 15)}.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least, most))
        if self.width is not None:
            whole_number("width", self.width, 1, 10**5)
        if self.sampler not in SAMPLERS:
            raise unknown("sampler", self.sampler, SAMPLERS)
        if not 0 < self.target_accept < 1:
            raise DataError(
                f"{spelled('target_accept')} must lie between 0 and 1, not {self.target_accept!r}."
            )


def _stages(warmup: int, total: int) -> np.ndarray:
    """Return each step's flags, on Stan's schedule of widening windows, and its phase."""
    from blackjax.adaptation.window_adaptation import build_schedule

    stages = np.zeros((total, 4), np.int32)
    stages[:warmup, 0], stages[:warmup, 1:3] = 1, np.asarray(build_schedule(warmup))
    stages[:, 3] = np.arange(total) * (5**0.5 - 1) / 2 % 1 * PHASES
    return stages


def _run(
    target: Target,
    data: Any,
    owner: np.ndarray,
    ids: np.ndarray,
    given: Any,
    options: SamplerOptions,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Run a chain on data set `owner[i]` for each i. Results are chains by draws."""
    # Each chain holds a block of draws, and its gradient several copies of its data.
    largest = max(sizes.row_bytes(data), BLOCK * sizes.row_bytes(given))
    each = -(-len(ids) // current().workers)
    width = options.width or (1 if current().on_cpu else sizes.rows_at_once(each, largest, least=1))
    tuning = Tuning(
        options.sampler,
        options.dense_mass,
        options.adapt_mass,
        options.target_accept,
        options.max_tree_depth,
        options.warmup if options.sampler == "numpyro" else 0,
        options.sampler == "blackjax-hmc" and not current().on_cpu,
    )
    end = options.warmup + options.draws
    stages = _stages(options.warmup, -(-end // BLOCK) * BLOCK)
    start, advance = program(start_chains), program(advance_chains)
    stop = threading.Event()

    with progress_bar("Sampling", len(ids) * len(stages)) as tick:

        def work(chunk: slice) -> Any:
            rows = slice(chunk.start * width, chunk.stop * width)
            tile = pad((take(data, owner[rows]), ids[rows], take(given, rows)), width)
            shared, (sets, identities, starts) = jax.device_put((cast(target), tile))
            states = start(shared, sets, identities, starts, cast(options.jitter), tuning=tuning)
            kept, count = [], len(ids[rows])
            for first in range(0, len(stages), BLOCK):
                if stop.is_set():
                    return None
                states, *block = advance(
                    shared,
                    sets,
                    identities,
                    states,
                    np.int32(first),
                    stages[first : first + BLOCK],
                    tuning=tuning,
                )
                wanted = np.s_[:count, max(options.warmup - first, 0) : end - first]
                kept.append(jax.tree.map(np.copy, take(to_host(block), wanted)))
                tick(count * BLOCK)
            return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)

        tiles = map_chunks(work, -(-len(ids) // width), 1, stop=stop)
    variables, statistics = jax.tree.map(lambda *parts: np.concatenate(parts), *tiles)
    return variables, statistics


def sample_batch(
    model: Callable[[Any], None],
    data: Any,
    *,
    samples: Sequence[Any] | None = None,
    seed: int | None = None,
    init: Mapping[str, Any] | None = None,
    problems: Sequence[str] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    check: bool = True,
    **options: Any,
) -> Posterior:
    """Sample one NumPyro model's posterior for each of a batch of data sets.

    Args:
        model: a NumPyro model that takes one data set. It may read arrays that all the data sets
            share.
        data: an array, or a tuple or dictionary of arrays, with one row per data set.
        samples: the data sets' labels. The default counts from 0.
        seed: the random seed. A chain depends only on it, its index and its data set's label.
        init: starting values for some sites, as arrays of data sets by chains by the site's shape.
            The first two axes may have length 1.
        problems: for each data set, "" or why it should get the status `invalid_data`.
        dims: the names of the axes of variables that are arrays, as in {"ssb": ["year"]}.
        coords: the labels along those axes, as in {"year": range(1990, 2020)}.
        check: warn if the diagnostics are bad.
        **options: `chains`, `draws`, `warmup`, `sampler` and the rest of `SamplerOptions`.

    Returns:
        A `Posterior`, with a sample for each data set.
    """
    known = [field.name for field in dataclasses.fields(SamplerOptions)]
    for name in options:
        if name not in known:
            raise unknown("sampler option", name, known)
    settings, seed = SamplerOptions(**options), resolve_seed(seed)
    data = jax.tree.map(np.asarray, data, is_leaf=lambda leaf: isinstance(leaf, list))
    lengths = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    names = tuple(map(label, range(max(lengths, default=0)) if samples is None else samples))
    if not names or lengths - {len(names)} or len(set(names)) < len(names):
        raise DataError(
            "Give each array in data one row per data set, and each a label of its own."
        )
    if len(names) * settings.chains * settings.draws > MAX_DRAWS:
        raise DataError(
            f"That is over {MAX_DRAWS:,} draws in all: ask for fewer, or split the batch."
        )
    faults = tuple(problems) if problems is not None else ("",) * len(names)
    usable = np.flatnonzero([not fault for fault in faults])
    if not len(usable):
        raise DataError(faults[0])

    chains = np.arange(settings.chains)
    ids = np.concatenate([replicate_ids(seed, f"chain:{names[i]}", chains) for i in usable])
    given = {}
    for name, value in (init or {}).items():
        full = np.broadcast_to(value, (len(names), len(chains), *np.shape(value)[2:])).astype(float)
        given[name] = full[usable].reshape(len(ids), *full.shape[2:])
    with computing():
        target = target_of(model, *cast(take((data, given), 0)))
    variables, statistics = _run(target, data, usable.repeat(len(chains)), ids, given, settings)

    def by_sample(array: np.ndarray, blank: Any) -> np.ndarray:
        full = np.full((len(names), len(chains), *array.shape[1:]), blank)
        full[usable] = array.reshape(len(usable), len(chains), *array.shape[1:])
        return full

    posterior = Posterior(
        samples=names,
        draws={name: by_sample(array, np.nan) for name, array in variables.items()},
        statistics={name: by_sample(a, np.zeros((), a.dtype)) for name, a in statistics.items()},
        problems=faults,
        dims={name: tuple(axes) for name, axes in (dims or {}).items()},
        coords={name: np.asarray(values) for name, values in (coords or {}).items()},
        options={**dataclasses.asdict(settings), "precision": current().precision},
        seed=seed,
    )
    return posterior.checked() if check else posterior


def sample(
    model: Callable[[Any], None],
    data: Any = None,
    *,
    init: Mapping[str, Any] | None = None,
    **options: Any,
) -> Posterior:
    """Sample the posterior of a NumPyro model, for one data set.

    Args:
        model: a NumPyro model, which is called as `model(data)`.
        data: an array, or a tuple or dictionary of arrays.
        init: a starting value for any of the model's sites, by name.
        **options: `seed`, `dims`, `coords` and `check`, as in `sample_batch`; and `chains`,
            `draws`, `warmup`, `sampler` and the rest of `SamplerOptions`.

    Returns:
        A `Posterior`, which holds the draws and their diagnostics.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def survival(data):
        ...     S = numpyro.sample("S", dist.Beta(1, 1))
        ...     numpyro.sample("alive", dist.Binomial(data["tagged"], S), obs=data["alive"])
        >>> posterior = jaxcc.sample(survival, {"tagged": 200, "alive": 120}, seed=1)
        >>> print(f"{posterior['S'].mean():.2f}")
        0.60
    """
    batch = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None], data, is_leaf=lambda x: isinstance(x, list)
    )
    starts = {name: np.asarray(value)[None, None] for name, value in (init or {}).items()}
    return sample_batch(model, batch, init=starts, **{"samples": ["all"], **options})
