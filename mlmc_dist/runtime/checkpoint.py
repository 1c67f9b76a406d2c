"""A checkpoint: a run's state as one zipped zarr group, sealed by a checksum."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from mlmc_dist.core import failures, histogram, quantity  # noqa: F401, for CODECS
from mlmc_dist.core.errors import StoreError
from mlmc_dist.core.ledger import Entry, Ledger, RunState
from mlmc_dist.core.moments import PRICE, MomentsCodec, TermMoments
from mlmc_dist.core.reductions import CODECS, Reduction, samples_in
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.core.tree import Node
from mlmc_dist.runtime.zarr_files import METADATA, memory_store

FORMAT_VERSION = 2
"""What is written. Every earlier format is read, since each only adds to the one before."""

_SEAL = 64  # a SHA-256 in hexadecimal, as the zip file's comment, of all the bytes before it
_DEFAULT = MomentsCodec.name
"""The reduction of a row that names none, and of a series that has no samples yet."""
_MERGED = (0, 0)
"""The batches of a row that holds a series' own statistics, and not those of batches ahead."""


class Damaged(StoreError):
    """The bytes are not those that were written."""


@dataclass(frozen=True)
class Checkpoint:
    job: Mapping[str, Any]
    versions: Mapping[str, str]
    state: RunState = field(default_factory=RunState)
    sequence: int = 0
    published: Mapping[str, str] = field(default_factory=dict)
    """The SHA-256 of each file of the result. It is empty until the run has finished."""


class EncodedState(NamedTuple):
    """The slow part of writing a checkpoint."""

    attributes: Mapping[str, Any]
    files: Mapping[str, memoryview]


def encode(checkpoint: Checkpoint, state: EncodedState | None = None) -> bytes:
    """`state` is the checkpoint's own, if that has been encoded already."""
    state = state or encode_state(checkpoint.state)
    attributes = {
        "format_version": FORMAT_VERSION,
        "job": checkpoint.job,
        "versions": checkpoint.versions,
        "sequence": checkpoint.sequence,
        "published": checkpoint.published,
        **state.attributes,
    }
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return _seal({**state.files, METADATA: json.dumps(group).encode()})


def encode_state(state: RunState) -> EncodedState:
    rows: list[tuple[list[Any], Entry]] = []
    places: list[tuple[int, int]] = []
    reductions: dict[str, list[Reduction]] = {_DEFAULT: []}
    for lane, ledger in state.ledgers.items():
        for series, entry in ledger.items():
            merged = Node(*_MERGED, entry.stats or {PRICE: TermMoments()})
            for first, leaves, stats in merged, *entry.ahead:
                for output, one in stats.items():
                    reductions.setdefault(kind := one.codec, []).append(one)
                    named = [] if kind == _DEFAULT else [kind]
                    rows.append(([lane, series.tag, *series.term, output, *named], entry))
                    places.append((first, leaves))
    fits = [(fit, name) for fit, arrays in state.fits.items() for name in arrays]
    arrays: dict[str, NDArray[Any]] = {
        "requested": np.array([entry.requested for _, entry in rows], np.int64),
        "sample_cost": np.array([entry.sample_cost for _, entry in rows], np.float64),
    }
    dimensions: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, ("row",))
    if any(place != _MERGED for place in places):
        arrays["batches"], dimensions["batches"] = np.array(places, np.int64), ("row", "extent")
    for kind, found in reductions.items():
        arrays |= CODECS[kind].encode(found)
        dimensions |= CODECS[kind].dimensions
    arrays |= {f"fit_{k}": np.asarray(state.fits[fit][name]) for k, (fit, name) in enumerate(fits)}
    buffers: dict[str, Buffer] = {}
    store = MemoryStore(buffers)
    for name in list(arrays):
        data = arrays.pop(name)  # so that a long vector's rows are not held once more
        chunks = tuple(max(1, length) for length in data.shape)
        names = dimensions.get(name) or [f"{name}_{axis}" for axis in range(data.ndim)]
        zarr.create_array(
            store, name=name, data=data, chunks=chunks, compressors=None, dimension_names=names
        )
    files = {name: buffers[name].as_numpy_array().data for name in sorted(buffers)}
    return EncodedState({"rows": [label for label, _ in rows], "fits": fits}, files)


class Verified(NamedTuple):
    """A checkpoint's files, as they were written and in a format that this release reads."""

    attributes: Mapping[str, Any]
    files: Mapping[str, bytes]

    @property
    def sequence(self) -> int:
        return int(self.attributes["sequence"])


def verify(content: bytes) -> Verified:
    if hashlib.sha256(content[:-_SEAL]).hexdigest().encode() != content[-_SEAL:]:
        raise Damaged("its checksum does not match")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    attributes = json.loads(files[METADATA])["attributes"]
    if attributes["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise StoreError(
            f"The store has format {attributes['format_version']}, and this release of mlmc_dist "
            f"reads formats up to {FORMAT_VERSION}. Upgrade mlmc_dist."
        )
    return Verified(attributes, files)


def decode(content: bytes) -> Checkpoint:
    return decode_verified(verify(content))


def decode_verified(verified: Verified) -> Checkpoint:
    attributes, files = verified

    def array(name: str) -> NDArray[Any]:
        return np.asarray(zarr.open_array(memory_store(files), path=name, mode="r")[...])

    fits: dict[str, dict[str, NDArray[Any]]] = {}
    for k, (fit, name) in enumerate(attributes["fits"]):
        fits.setdefault(fit, {})[name] = array(f"fit_{k}")
    state = RunState(
        _ledgers(attributes["rows"], array, f"batches/{METADATA}" in files), dict(fits)
    )
    sequence, published = attributes["sequence"], attributes["published"]
    # Format 1 does not say what its job left to the release, and only 0.1.0 wrote it.
    job = attributes["job"] | ({"defaults": "0.1.0"} if attributes["format_version"] == 1 else {})
    return Checkpoint(job, attributes["versions"], state, sequence, published)


def _ledgers(
    rows: list[list[Any]], array: Callable[[str], NDArray[Any]], has_batches: bool
) -> dict[str, Ledger]:
    by_series: dict[
        tuple[str, Series, int, float], dict[tuple[int, int], dict[str, Reduction]]
    ] = {}
    reductions: dict[str, Iterator[Reduction]] = {}
    places = array("batches").tolist() if has_batches else [_MERGED] * len(rows)
    columns = rows, array("requested").tolist(), array("sample_cost").tolist(), places
    for row, requested, cost, (first, leaves) in zip(*columns, strict=True):
        lane, tag, fine, coarse, output, *named = row
        if (kind := named[0] if named else _DEFAULT) not in CODECS:
            raise StoreError(f"The store holds the unknown reduction {kind!r}. Upgrade mlmc_dist.")
        if kind not in reductions:
            own = {name: array(name) for name in CODECS[kind].dimensions}
            reductions[kind] = iter(CODECS[kind].decode(own))
        found = by_series.setdefault((lane, Series(Term(fine, coarse), tag), requested, cost), {})
        found.setdefault((first, leaves), {})[output] = next(reductions[kind])
    ledgers: dict[str, dict[Series, Entry]] = {}
    for (lane, series, requested, cost), found in by_series.items():
        stats = found.pop(_MERGED)
        ahead = tuple(Node(*place, one) for place, one in found.items())
        entry = Entry(requested, cost, stats if samples_in(stats) else {}, ahead)
        ledgers.setdefault(lane, {})[series] = entry
    return dict(ledgers)


def _seal(files: Mapping[str, bytes | memoryview]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = bytes(_SEAL)
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    with buffer.getbuffer() as view:
        view[-_SEAL:] = hashlib.sha256(view[:-_SEAL]).hexdigest().encode()
    return buffer.getvalue()
