"""Posteriors as xarray trees in ArviZ's layout, and as netCDF files."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcc.errors import DataError
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.io.write import atomic

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_RECORDED = (
    "samples",
    "problems",
    "doubts",
    "dims",
    "options",
    "seed",
    "model",
    "notes",
    "version",
)


def to_datatree(posterior: Posterior) -> "xarray.DataTree":
    """Lay out the groups `posterior` and `sample_stats`, with all else in one JSON attribute."""
    import xarray

    chains, draws = posterior.statistics["diverging"].shape[1:]
    record = {name: getattr(posterior, name) for name in _RECORDED}
    attrs = {
        "jaxcc_format": FORMAT_VERSION,
        "jaxcc": json.dumps(record),
        "inference_library": "jaxcc",
    }

    def group(arrays: dict[str, np.ndarray]) -> "xarray.Dataset":
        variables: dict[str, Any] = {}
        for name, array in arrays.items():
            own = posterior.dims.get(name) or [f"{name}_dim_{i}" for i in range(array.ndim - 3)]
            variables[name] = (("chain", "draw", "dataset", *own), np.moveaxis(array, 0, 2))
        used = {axis for axes, _ in variables.values() for axis in axes}
        coords = {
            "chain": np.arange(chains),
            "draw": np.arange(draws),
            "dataset": list(posterior.samples),
        }
        coords |= {name: values for name, values in posterior.coords.items() if name in used}
        data = xarray.Dataset(variables, coords, attrs)
        return data.squeeze("dataset", drop=True) if len(posterior) == 1 else data

    groups = {"posterior": group(posterior.draws), "sample_stats": group(posterior.statistics)}
    return xarray.DataTree.from_dict(groups)


def save_tree(tree: "xarray.DataTree", path: str | os.PathLike[str]) -> None:
    """Write a tree as netCDF, atomically."""
    with atomic(Path(path)) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")


def load_tree(path: str | os.PathLike[str]) -> "xarray.DataTree":
    """Read a netCDF file that jaxcc wrote, whole, into memory."""
    import xarray

    try:
        with xarray.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        version = int((tree if "archive" in tree else tree["posterior"]).attrs["jaxcc_format"])
    except (OSError, KeyError, ValueError) as error:
        raise DataError(
            f"{path} is not a posterior that jaxcc saved ({error}). Check the path."
        ) from None
    if version > FORMAT_VERSION:
        raise DataError(f"{path} has format {version}, from a newer jaxcc: upgrade to read it.")
    return tree


def from_datatree(tree: "xarray.DataTree") -> Posterior:
    """Invert `to_datatree`."""
    record = json.loads(tree["posterior"].attrs["jaxcc"])
    several = len(record["samples"]) > 1

    def arrays(group: str) -> dict[str, np.ndarray]:
        found = {str(name): item.to_numpy() for name, item in tree[group].data_vars.items()}
        return {name: np.moveaxis(a, 2, 0) if several else a[None] for name, a in found.items()}

    coords = tree["posterior"].coords
    return Posterior(
        **record
        | {name: tuple(record[name]) for name in ("samples", "problems", "doubts", "notes")}
        | {"dims": {name: tuple(axes) for name, axes in record["dims"].items()}},
        draws=arrays("posterior"),
        statistics=arrays("sample_stats"),
        coords={
            str(n): coords[n].to_numpy() for n in coords if n not in ("chain", "draw", "dataset")
        },
    )


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Read a posterior that `Posterior.save` wrote.

    Args:
        path: the netCDF file.

    Returns:
        The `Posterior`, with its draws and diagnostics. Nothing is sampled again.
    """
    if "posterior" not in (tree := load_tree(path)):
        raise DataError(f"{path} holds estimates, not a posterior: use jaxcc.load_fit.")
    return from_datatree(tree)
