"""netCDF files, which are built and checked in memory.

HDF5 can crash when a write fails, and crash or hang on a damaged file. So it never touches the
disk, and a checksum follows the end that it records, where no other reader looks.
"""

import hashlib
import io
import os
import re
import struct
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcc.io.write import write_files

if TYPE_CHECKING:
    import xarray

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MARK = b"jaxcc sha256 "


def _seal(content: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).digest()


def write_netcdf(tree: "xarray.DataTree", path: str | os.PathLike[str]) -> None:
    """Save a tree, with a group for each node."""
    import h5netcdf  # type: ignore[import-untyped]
    from xarray.backends import H5NetCDFStore

    stream = io.BytesIO()
    # In older versions of xarray, to_netcdf writes groups only to a path.
    with h5netcdf.File(stream, "w") as file:
        for node in tree.subtree:
            group = file if node is tree else file.create_group(node.path)
            node.to_dataset(inherit=False).dump_to_store(H5NetCDFStore(group, mode="w"))
    stream.seek(0, os.SEEK_END)
    stream.write(_seal(stream.getvalue()))
    write_files({Path(path): stream.getvalue()})


def _check_unsealed(content: bytes) -> None:
    """Look for the damage that the libraries do not report cleanly."""
    import h5py  # type: ignore[import-untyped]

    # HDF5 keeps strings in heaps with no checksum, and loops for ever on an entry of no length.
    for heap in re.finditer(b"GCOL\x01\0\0\0", content):
        at, end = heap.end() + 8, heap.start() + struct.unpack_from("<Q", content, heap.end())[0]
        while at + 16 <= end:
            used, size = struct.unpack_from("<H6xQ", content, at)
            step = 16 + -(-size // 8) * 8 if used else size
            if not 0 < step <= end - at:
                raise ValueError("its text is garbled")
            at += step
    with h5py.File(io.BytesIO(content)) as file:
        dict(file.attrs)  # h5netcdf would print a traceback of its own


def parse_netcdf(content: bytes) -> "xarray.DataTree":
    """Return the tree in a file's bytes. A damaged file may raise any exception."""
    import xarray

    if not content.startswith(SIGNATURE):
        raise ValueError("it is not a netCDF-4 file")
    at = {0: 40, 1: 44}.get(content[8], 28)  # where each version of the superblock has the length
    end = int.from_bytes(content[at : at + 8], "little")
    if len(content) < end:
        raise ValueError("it is cut short")
    if len(content) == end:  # from an earlier release, or saved again by another program
        _check_unsealed(content)
    elif content[end:] != _seal(memoryview(content)[:end]):
        raise ValueError("its checksum is wrong")
    with xarray.open_datatree(io.BytesIO(content), engine="h5netcdf") as opened:
        return opened.load()
