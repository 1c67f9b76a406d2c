"""Each kind of statistic, as the mean of its influence function."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import TermMoments
from mlmc_dist.core.sampler import Hierarchy, Shock, Tail
from mlmc_dist.estimators.statistics.distribution import Distribution, centred, with_means
from mlmc_dist.estimators.statistics.inversion import Inversion
from mlmc_dist.estimators.statistics.long_tail import samples_for_spread, tail_variance
from mlmc_dist.estimators.statistics.smoothing import Smoother
from mlmc_dist.estimators.statistics.stages import Statistic
from mlmc_dist.estimators.variance import event_size

MOST_BIAS = 0.7
"""Of a statistic's rmse: what smoothing, bins or an unsampled tail may take of it."""

_TAIL_SAMPLES = 20  # beyond a quantile, before its error is near to normal
_MOST_SHARE = 2  # between the tails beyond a quantile and beyond its focus
_TAIL_MOVE = 2  # how much further apart the sides may lie in a tail than the usual samples show
_ROUGH = 8
_NEWTON_STEPS = 3
_CLEAR = 3  # errors of the CDF in a quantile's tail: with fewer, no one slope holds across them
_NARROWEST = 3  # times a quantile's rmse: the slope of a narrower step is mostly noise
_MOST_EXPONENT = 200


@dataclass(frozen=True)
class Influence:
    """To first order, a statistic errs as the mean of its influence function does."""

    terms: Sequence[TermMoments]
    hierarchy: Hierarchy
    rmse: float
    """The error of that mean at which the statistic meets its target."""
    value: float
    """Of the statistic."""
    error: Callable[[float], float]
    """The statistic's rmse, from that of the mean."""
    least: int = 0
    """The samples that the first term needs, whatever its error seems to be."""
    rebin_after: "Influence | None" = None
    """If the bins no longer suit the statistic: what to learn before new ones are fixed."""
    is_undecided: bool = False
    """The CDF is flat at the quantile's probability, so more samples may not help."""
    unsampled: float = 0.0
    """What lies beyond the samples of a long tail, as a share of the statistic's target."""
    remark: str = ""
    is_local: bool = True
    """Only values at its threshold move it. A smooth step or a variance sees others too."""
    bandwidth: float = 0.0
    """The half-width of its smooth step, within which no unseen spike is assumed to lie."""
    unsmoothed_rmse: float = 0.0
    """The statistic's error without that assumption: by the plain count of the same samples."""


def variance(found: Distribution, asked: Statistic, focus: int) -> Influence:
    """The mean of (X − μ)². The estimate of μ takes its own variance from that, which is added."""
    sums = np.array([x.squares for x in found.sums]) / found.samples[:, None, None]
    unit, known = found.bins.spread, found.hierarchy
    mean = float(sums[:, 0, 1].sum())
    powers = np.column_stack(
        [
            sum(math.comb(n, j) * (-2 * mean) ** j * sums[:, n - j, j] for j in range(n + 1))
            for n in range(1, 5)
        ]
    )
    lost = float((sums[:, 0, 2] - sums[:, 0, 1] ** 2) @ (1 / (found.samples - 1)))
    terms = found.moments(powers, ((found.tops - found.bins.centre) / unit - mean) ** 2)
    value = max(0.0, float(powers[:, 0].sum()) + mean**2 + lost)
    scale, jump, size = (x and (x / unit) ** 2 for x in (known.scale, known.jump, known.tail.mean))
    deviation = known.tail.deviation
    tail = Tail((size or 0) * math.exp(min(deviation**2, _MOST_EXPONENT)), 2 * deviation)
    hierarchy = replace(
        _sized(known, scale or _seen_scale(found, 2), jump, tail),
        shock=known.shock._replace(reach=known.shock.reach**2),
    )
    first = centred(1, *sums[0, 0, 1:])
    moves = _square_moves(terms, found.moves / unit, event_size(first))
    rmse, unsampled = asked.rmse / unit**2, tail_variance(found, mean) * (known.scale is None)
    return Influence(
        terms,
        _bounded(hierarchy, found, moves / found.samples),
        _left(rmse, unsampled),
        value * unit**2,
        lambda e: math.hypot(e, unsampled) * unit**2,
        samples_for_spread(first.kurtosis) if known.is_expensive else 0,
        unsampled=unsampled / rmse,
        is_local=False,
    )


def _square_moves(terms: Sequence[TermMoments], moves: Doubles, reach: float) -> Doubles:
    """How far apart the squares of a sample's sides may lie, if the sides are `moves` apart at a
    distance of `reach` from the mean, and in proportion further out.

    A long tail makes the squares' own events so rare that no correction could rule them out.
    """
    furthest = max(event_size(x.fine) for x in terms)
    if not reach:
        return np.full(len(terms), np.inf)
    seen = [event_size(x.correction) for x in terms]
    return np.maximum(moves * (2 * furthest / reach + moves), seen)


def exceedance(found: Distribution, asked: Statistic, focus: int) -> Influence:
    """The mean of 1(X > t), or of a smooth step."""
    smoother, bias = Smoother(found, focus), 0.0
    if width := smoother.choose(asked.at, asked.rmse):
        terms, bias = smoother.moments(width, asked.at), width.bias
    else:
        above = np.arange(len(found.tops)) > found.edge_at(asked.at)
        terms = found.moments(found.probes(focus)[:, 1], above.astype(np.float64))
    value = min(max(math.fsum(x.correction.mean for x in terms), 0.0), 1.0)
    edge, bandwidth = found.edge_at(asked.at), width.half_width if width else 0.0
    hierarchy = _of_step(found, edge, bandwidth)
    unsmoothed = math.hypot(value - found.above[:, edge].sum(), found.rmse[edge])
    return Influence(
        terms,
        hierarchy,
        _left(asked.rmse, bias),
        value,
        lambda e: math.hypot(e, bias),
        is_local=not width,
        bandwidth=bandwidth,
        unsmoothed_rmse=unsmoothed if width else 0.0,
    )


def quantile(found: Distribution, asked: Statistic, focus: int) -> Influence:
    """Where the mean of 1(X > q) is 1 − p. A handful of expensive samples tell too little of the
    density to plan far ahead on, or to call the target hopeless."""
    influence = _quantile(inversion := Inversion(found, asked.at), asked, focus)
    if found.hierarchy.is_expensive and inversion.cdf_error > inversion.tail / _ROUGH:
        noise = math.sqrt(sum(x.correction.variance / x.samples for x in influence.terms))
        return replace(influence, rmse=max(influence.rmse, noise / _ROUGH))
    return influence


def _quantile(inversion: Inversion, asked: Statistic, focus: int) -> Influence:
    found = inversion.distribution
    plain = _inverted(inversion, asked.rmse)
    if inversion.unresolved() > asked.rmse / 3:
        return replace(plain, rebin_after=replace(plain, rmse=math.inf))
    at, _, reach = found.bins.foci[focus]
    is_atom = found.atom_in(found.bin_of(asked.at)) in found.bins.atoms
    if not reach or is_atom or inversion.is_sparse:
        return plain
    tails = [abs((asked.at > 0.5) - x) for x in (asked.at, found.cdf[found.edge_at(at)])]
    if _is_near(*tails):
        if not (smooth := _smoothed(plain, Smoother(found, focus), asked, tails[0] / tails[1])):
            return plain
        unsmoothed = math.hypot(smooth.value - plain.value, plain.error(inversion.cdf_error))
        return replace(smooth, unsmoothed_rmse=unsmoothed)
    is_worthwhile = inversion.cdf_error > 3 * plain.rmse
    return replace(plain, rebin_after=located(inversion, at) if is_worthwhile else None)


def shortfall(found: Distribution, asked: Statistic, focus: int) -> Influence:
    """The mean of q + (X − q)⁺ / (1 − p). That is least at the quantile, so that an error in q
    has no effect to first order (Rockafellar and Uryasev)."""
    unit, known, at = found.bins.spread, found.hierarchy, found.bins.foci[focus].at
    k, factor = found.bin_of(asked.at), unit / (1 - asked.at)
    options = []
    for edge in (k,) if found.atom_in(k) is not None else (k - 1, k):
        q, (counts, distances) = float(found.edges[edge]), found.by_bin[:2, :, edge + 1 :]
        means = counts @ ((found.tops[edge + 1 :] - q) / unit) + distances.sum(axis=1)
        options.append((q + factor * float(means.sum()), edge, means))
    value, _, means = min(options)
    powers = found.probes(focus)[:, 0]
    sizes = float(np.abs(means).sum()), float(np.abs(powers[:, 0]).sum())
    share = sizes[0] / sizes[1] if sizes[1] else 1.0
    terms = with_means(found.moments(powers, np.maximum(found.tops - at, 0) / unit), means, share)
    scale, jump = (x and x / unit for x in (known.scale, known.jump))
    tail = known.tail._replace(mean=known.tail.mean / unit)
    hierarchy = _sized(known, scale or _seen_scale(found, 1), jump, tail)
    error = factor if sizes[1] or not sizes[0] else math.nan  # no sample is beyond the focus
    return Influence(
        terms,
        _bounded(hierarchy, found, _TAIL_MOVE * found.moves / unit / found.samples),
        asked.rmse / factor,
        value,
        lambda e: e * error,
        _least_samples(asked.at, known),
        None if _is_near(*sizes) else located(Inversion(found, asked.at), at),
        remark=_of_atom(found, asked, k),
    )


INFLUENCES: Mapping[str, Callable[[Distribution, Statistic, int], Influence]] = {
    one.__name__: one for one in (variance, exceedance, quantile, shortfall)
}
"""Each takes the number of the statistic's focus among those of the bins."""


def located(inversion: Inversion, focus: float, rmse: float = math.inf) -> Influence:
    """The quantile, to this `rmse`, and well enough to be a better focus."""
    found, chance = inversion.distribution, inversion.chance
    off = abs(float(found.cdf[found.edge_at(focus)]) - chance)
    plain = _inverted(inversion, rmse)
    return replace(plain, rmse=min(plain.rmse, max(inversion.tail, off) / 4))


def _inverted(inversion: Inversion, rmse: float) -> Influence:
    found, unresolved = inversion.distribution, inversion.unresolved()
    return Influence(
        found.indicator(inversion.edge),
        _of_step(found, inversion.edge),
        inversion.cdf_error_for(_left(rmse, unresolved)),
        inversion.value,
        lambda e: math.hypot(inversion.error(e), unresolved),
        _least_samples(inversion.chance, found.hierarchy),
        is_undecided=inversion.is_undecided(rmse),
    )


def _smoothed(
    plain: Influence, smoother: Smoother, asked: Statistic, share: float
) -> Influence | None:
    """By Newton's method, from the plain quantile. None unless the smooth CDF is near straight."""
    at, rmse, steps = plain.value, plain.rmse, 0
    while (width := smoother.choose(at, rmse)) and width.half_width > _NARROWEST * asked.rmse:
        step = width.half_width / 32
        before, after = (
            float(smoother.means(at + x)[:, width.number].sum()) for x in (-step, step)
        )
        if not (density := (before - after) / (2 * step)) > 0:
            break
        at += ((before + after) / 2 - (1 - asked.at)) / density
        if abs(at - plain.value) > width.half_width / 4:
            break
        rmse, steps = asked.rmse * density, steps + 1
        if steps == _NEWTON_STEPS:
            rmse = min(rmse, min(asked.at, 1 - asked.at) / _CLEAR)
            return Influence(
                smoother.moments(width, at, share),
                _of_step(smoother.distribution, 0, width.half_width),
                _left(rmse, width.bias),
                at,
                functools.partial(_with_bias, width.bias, density),
                plain.least,
                is_local=False,
                bandwidth=width.half_width,
            )
    return None


def _with_bias(bias: float, density: float, error: float) -> float:
    return math.hypot(error, bias) / density


def _left(rmse: float, bias: float) -> float:
    """Beside a bias. A large one is the noise of few samples, and will shrink."""
    return rmse * math.sqrt(1 - min(bias / rmse, MOST_BIAS) ** 2) if rmse < math.inf else rmse


def _is_near(a: float, b: float) -> bool:
    return a <= _MOST_SHARE * b and b <= _MOST_SHARE * a


def _seen_scale(found: Distribution, power: int) -> float | None:
    """In spreads: the usual distance from the centre. None if the samples are all the same."""
    counts = found.fine[0] + found.fine[-1]
    distances = (found.tops - found.bins.centre) / found.bins.spread
    square = float(counts @ distances**2) / 2
    return square ** (power / 2) if np.count_nonzero(counts) > 1 else None


def _of_atom(found: Distribution, asked: Statistic, k: int) -> str:
    if (atom := found.atom_in(k)) not in found.bins.atoms or found.cdf[k] >= 1:
        return ""
    if (inside := (found.cdf[k] - asked.at) / (1 - asked.at)) < 0.05:
        return ""
    return (
        f"The {asked} is the mean of the largest {100 * (1 - asked.at):g}% of outcomes, of which "
        f"{100 * inside:.3g}% equal the quantile, {atom:g}."
    )


def _least_samples(chance: float, hierarchy: Hierarchy) -> int:
    return 0 if hierarchy.scale == 0 else math.ceil(_TAIL_SAMPLES / min(chance, 1 - chance))


def _sized(hierarchy: Hierarchy, scale: float | None, jump: float | None, tail: Tail) -> Hierarchy:
    """For a function of the quantity. The check on a fine grid is left to the quantity's mean,
    whose corrections show with far fewer samples what coarse grids miss."""
    scale = 0.0 if hierarchy.scale == 0 else scale
    return replace(hierarchy, scale=scale, jump=jump, tail=tail, last_level=0, precision=0.0)


def _of_step(found: Distribution, edge: int, half_width: float = 0.0) -> Hierarchy:
    """For an indicator, which may be smoothed. Its slope is then at most 1.4 / `half_width`."""
    is_sharp = not half_width or found.hierarchy.jump_is_sharp
    hierarchy = replace(
        _sized(found.hierarchy, 1.0, float(is_sharp), Tail()),
        shock=Shock(),
        jump_is_sharp=is_sharp,
        jump_may_hide=False,
    )
    if not half_width:
        return _bounded(hierarchy, found, found.straddling[:, edge])
    return _bounded(hierarchy, found, 1.4 / half_width * found.moves / found.samples)


def _bounded(hierarchy: Hierarchy, found: Distribution, errors: Doubles) -> Hierarchy:
    """With a bound for each term on what the zero-count bound may add."""
    bounds = dict(zip(found.terms, errors.tolist(), strict=True))
    return replace(hierarchy, zero_count_cap=bounds.__getitem__)
