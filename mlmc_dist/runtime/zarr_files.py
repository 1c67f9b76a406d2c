"""Zarr hierarchies as bytes in memory, so that the store alone decides how they reach the disk."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from mlmc_dist.runtime.files import Files

METADATA = "zarr.json"


def memory_store(files: Files) -> MemoryStore:
    buffers = {name: cpu.Buffer.from_bytes(content) for name, content in files.items()}
    return MemoryStore(dict[str, Buffer](buffers), read_only=True)


def empty_group(attributes: Mapping[str, Any]) -> bytes:
    """Its consolidated metadata lists nothing, so a reader sees no array that lies in it."""
    return _group(attributes, {})


def _group(attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """zarr would warn as it consolidates, and no filter of warnings is safe among threads."""
    listed = {"kind": "inline", "must_understand": False, "metadata": arrays}
    group = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": listed}
    return json.dumps({**group, "attributes": attributes}, indent=2).encode()


def dataset_files(dataset: xr.Dataset) -> Files:
    """One checksummed chunk a variable, written even where it equals the fill value."""
    buffers: dict[str, Buffer] = {}
    encoding = {
        name: {"compressors": [Crc32cCodec()], "chunks": tuple(max(1, n) for n in variable.shape)}
        for name, variable in dataset.variables.items()
    }
    _with_missing_values(dataset).to_zarr(
        MemoryStore(buffers),
        mode="w",
        encoding=encoding,
        zarr_format=3,
        consolidated=False,
        write_empty_chunks=True,
    )
    files = {name: buffers[name].to_bytes() for name in sorted(buffers)}
    arrays = {name: json.loads(files[f"{name}/{METADATA}"]) for name in sorted(map(str, encoding))}
    return files | {METADATA: _group(json.loads(files[METADATA])["attributes"], arrays)}


def _with_missing_values(dataset: xr.Dataset) -> xr.Dataset:
    """Plain xarray reads text as Python's strings only if it has a `missing_value`. Otherwise it
    takes NumPy's string type, which cannot hold a NaN, so that `idxmin` and `where` raise."""
    marked = dataset.copy()
    for variable in marked.variables.values():
        if variable.dtype == object:
            missing, texts = "<NA>", set(variable.values.flat)
            while missing in texts:
                missing += ">"
            variable.attrs["missing_value"] = missing
    return marked


def read_dataset(files: Files) -> xr.Dataset:
    dataset: xr.Dataset = xr.open_zarr(memory_store(files), chunks=None).load().drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "T":  # NumPy's string type, which netCDF cannot hold
            dataset[name] = variable.astype(object)
    return dataset
