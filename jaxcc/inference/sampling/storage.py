"""Posteriors as xarray trees in ArviZ's layout, and as netCDF files."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcc.errors import DataError
from jaxcc.inference.archive import read_saved
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.io.netcdf import parse_netcdf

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
    failed = [x for x in posterior.diagnostics()["status"] if x != "converged"]
    attrs = {
        "status": failed[0] if failed else "converged",
        "message": " ".join(posterior._complaints()),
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


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for what goes wrong in taking it apart, which may be any exception."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise DataError(
            f"{path} is damaged, or is not a posterior or fit that jaxcc saved ({error}). Check "
            "the path, or fit again."
        ) from error


def load_tree(path: str | os.PathLike[str]) -> "xarray.DataTree":
    """Read a netCDF file that jaxcc wrote, whole, into memory."""
    content = read_saved(path)
    with reading(path):
        tree = parse_netcdf(content)
        version = int((tree if "archive" in tree else tree["posterior"]).attrs["jaxcc_format"])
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
    with reading(path):
        return from_datatree(tree)
