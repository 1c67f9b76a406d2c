"""A solver's random inputs: their distributions, and the draw of any one sample's."""

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mlmc_dist.core.agreement import count_differences
from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import read_absent
from mlmc_dist.core.readers import Ambiguous, count, fold, is_list, listed, nearest, number
from mlmc_dist.core.terms import REPLICATES, Batch, is_quasi_random
from mlmc_dist.noise import sobol
from mlmc_dist.noise.streams import seed_sequence

_MOST_NORMALS = 10**7
_MOST_DISTRIBUTIONS = 10**5
_BLOCK = 4 * REPLICATES  # samples that are drawn together, since SciPy's quantiles are slow to call
_BLOCK_NUMBERS = 2**17
_ALIASES = {"normal": "norm", "gaussian": "norm", "lognormal": "lognorm", "exponential": "expon"}
_FORM, _USUAL_FORM = "parameterization", "S1"  # of levy_stable, and no argument of its methods
_PROBES = (0.03, 0.3, 0.5, 0.8, 0.99)  # at which a copy's quantiles are compared

Quantile = Callable[..., Any]


class Distribution(Mapping[str, Any]):
    """One of scipy.stats, as its table: its name, and every parameter."""

    def __init__(self, name: str, parameters: Mapping[str, float | str]) -> None:
        self._table: dict[str, Any] = {"distribution": name, **parameters}

    def __getitem__(self, key: str) -> Any:
        return self._table[key]

    def __iter__(self) -> Any:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def __hash__(self) -> int:
        return hash(tuple(self._table.items()))

    def __repr__(self) -> str:
        return repr(self._table)

    def __call__(self, chances: Doubles) -> Any:
        """Its quantiles."""
        parameters = dict(self._table)
        family = _families()[parameters.pop("distribution")]
        if hasattr(family, _FORM):
            family = copy.copy(family)
            family.parameterization = parameters.pop(_FORM, _USUAL_FORM)
        return family.ppf(chances, **parameters)


Inputs = int | tuple[Quantile, ...]
"""A count of standard normals, or the quantile function of each input."""


def read_inputs(value: Any) -> Inputs:
    if is_list(value):
        return listed(_read_distribution, _MOST_DISTRIBUTIONS)(value)
    if isinstance(value, Mapping) or hasattr(value, "ppf") or hasattr(value, "icdf"):
        return (_read_distribution(value),)
    return count(1, _MOST_NORMALS)(value)


def count_of(inputs: Inputs) -> int:
    return inputs if isinstance(inputs, int) else len(inputs)


@functools.cache
def _families() -> dict[str, Any]:
    from scipy import stats  # slow to load, and wanted by few jobs

    kinds = stats.rv_continuous | stats.rv_discrete
    return {name: one for name, one in vars(stats).items() if isinstance(one, kinds)}


def _keys(family: Any) -> list[str]:
    """In the order of SciPy's positional arguments."""
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *["scale"] * hasattr(family, "pdf")]


def _read_distribution(value: Any) -> Quantile:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, str):
        return _from_table({"distribution": value})
    if isinstance(value, Mapping):
        return (read_absent(value) if "digest" in value else None) or _from_table(value)
    family = getattr(value, "dist", value)
    if type(family) is type(_families().get(getattr(family, "name", None) or "", 0)):
        given = dict(zip(_keys(family), getattr(value, "args", ()), strict=False))
        given |= {_FORM: family.parameterization} if hasattr(family, _FORM) else {}
        return _from_table({"distribution": family.name, **given, **getattr(value, "kwds", {})})
    quantile: Quantile = getattr(value, "ppf", None) or getattr(value, "icdf", value)
    if not callable(quantile):
        raise ValueError("but must be a distribution of scipy.stats, or a table that names one")
    return quantile


def _from_table(table: Mapping[Any, Any]) -> Distribution:
    given = {fold(str(key)): value for key, value in table.items()}
    if not isinstance(name := given.pop("distribution", None), str):
        raise Ambiguous('which names no distribution. Add a key such as distribution = "uniform".')
    name = _ALIASES.get(fold(name), fold(name))
    if (family := _families().get(name)) is None:
        remedy = nearest(name, _families())
        remedy = remedy if remedy.endswith("?") else 'Name one such as "norm" or "uniform".'
        raise Ambiguous(f"but scipy.stats has no distribution {name} of one number. {remedy}")
    keys, form = _keys(family), _USUAL_FORM
    if hasattr(family, _FORM) and (form := str(given.pop(_FORM, form)).upper()) not in ("S0", "S1"):
        raise Ambiguous(f'but its {_FORM} must be "S0" or "S1".')
    if len(set(map(fold, keys))) < len(keys):  # as for hypergeom, which has both n and N
        given = {key: value for key, value in table.items() if key in keys}
    else:
        given = {next((x for x in keys if fold(x) == key), key): given[key] for key in given}
    values = {"loc": 0.0, **({"scale": 1.0} if "scale" in keys else {}), **given}
    if set(values) != set(keys):
        raise Ambiguous(f"but the parameters of {name} are {', '.join(keys)}. Give those.")
    parameters = {key: _parameter(key, values[key]) for key in keys}
    distribution = Distribution(name, parameters | ({} if form == _USUAL_FORM else {_FORM: form}))
    if not _has_median(distribution):
        raise Ambiguous(f"which {name} does not allow. See help(scipy.stats.{name}).")
    return distribution


def _parameter(key: str, value: Any) -> float:
    if isinstance(value, float) and np.isinf(value):  # such as a bound of truncnorm
        return float(np.sign(value)) * 1e50
    try:
        return number()(value)
    except ValueError as error:
        raise type(error)(f"with {key} = {value}, {error}") from None


@functools.lru_cache(1024)
def _has_median(distribution: Distribution) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(distribution(np.array(0.5))))


def quantiles_of(quantile: Quantile) -> Doubles | None:
    """A few, by which to know a copy. None unless it gives them, and the same ones twice."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        first, again = (np.array(quantile(np.array(_PROBES)), np.float64) for _ in range(2))
        if np.array_equal(first, again):
            return first.ravel()
    return None


class Draws:
    """A sample's inputs depend on its series and its index, and not on the batch that holds it."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        listing = () if isinstance(inputs, int) else inputs
        own = {one: k for k, one in enumerate(listing) if not isinstance(one, Distribution)}
        self._originals = [(k, one, quantiles_of(one)) for one, k in own.items()]

    def of(self, batch: Batch, index: int) -> Doubles:
        size = _BLOCK if _BLOCK * count_of(self.inputs) <= _BLOCK_NUMBERS else 1
        block = batch._replace(start=index - index % size, samples=size)
        return np.array(_block(self, block)[index % size])

    def replacement(self, batch: Batch, index: int, attempt: int) -> Doubles:
        """Pseudo-random inputs in place of those of a sample that was dropped."""
        series = batch.series._replace(tag=f"replacement {attempt} {batch.series.tag}")
        return np.array(self.draw(batch._replace(series=series, start=index, samples=1))[0])

    def draw(self, block: Batch) -> Doubles:
        """By sample and input."""
        shape = block.samples, count_of(self.inputs)
        chances = np.random.default_rng(seed_sequence(block)).integers(2**52, size=shape) + 0.5
        chances *= 2.0**-52
        if is_quasi_random(block.series):
            points = _points(block, min(shape[1], sobol.DIMENSIONS))
            chances[:, : points.shape[1]] = points
        if isinstance(self.inputs, int):
            from scipy.special import ndtri

            return np.asarray(ndtri(chances))
        self._check_copies()
        columns: dict[Quantile, list[int]] = {}
        for column, quantile in enumerate(self.inputs):
            columns.setdefault(quantile, []).append(column)
        for quantile, alike in columns.items():
            chances[:, alike] = np.reshape(quantile(chances[:, alike].ravel()), (shape[0], -1))
        return np.asarray(chances)

    def _check_copies(self) -> None:
        """The user's objects must give here what they gave where the job was made."""
        for column, quantile, expected in self._originals:
            if expected is None:
                continue
            found = np.ravel(quantile(np.array(_PROBES)))
            if count_differences([expected], [found]):
                raise SamplingError(
                    f"Input {column} of model.inputs does not reach the workers as it is: its "
                    f"quantiles at {_PROBES} are {expected} here, and {found} in the copy "
                    "that pickle makes. Mend how it is pickled, or give a table of scipy.stats."
                )


_block = functools.lru_cache(64)(Draws.draw)


def _points(block: Batch, dimensions: int) -> Doubles:
    """Sobol points by sample and dimension."""
    first, lead = divmod(block.start, REPLICATES)
    width = -(-(lead + block.samples) // REPLICATES) * REPLICATES
    keys = sobol.scrambling_keys(block._replace(start=0, samples=dimensions))
    bits = np.empty((dimensions, width), np.uint32)
    sobol.fill_points(sobol.directions()[:dimensions], keys, np.array([first], np.int64), bits)
    return np.asarray((bits[:, lead : lead + block.samples].T + 0.5) * 2.0**-32)
