"""The Greeks of a contract that pays at maturity, as further outputs of its sampler."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import greeks_refusal
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.readers import show
from mlmc_dist.finance.contracts.base import PathContract
from mlmc_dist.finance.greeks.bends import straight
from mlmc_dist.finance.greeks.names import name_greeks, refusal
from mlmc_dist.finance.greeks.probe import Probe
from mlmc_dist.finance.greeks.recipes import Recipe, recipe
from mlmc_dist.finance.models.base import EXACT, MarketModel, PathModel, Scheme
from mlmc_dist.noise.arithmetic import affine, weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.coarsened import Coarsened


@dataclass(frozen=True)
class Sensitivities:
    """They take the model's best steps, whatever the price's scheme.

    With exact steps, most contracts have no bias on a grid of their own dates alone. Every term
    then samples their Greeks on that grid, so that finer levels add no variance to them.
    """

    model: MarketModel
    recipe: Recipe
    scheme: Scheme
    greeks: tuple[Greek, ...]
    worthless: bool

    @classmethod
    def of(cls, kinds: Sequence[str], model: PathModel, contract: PathContract) -> Self:
        if not isinstance(model, MarketModel) or contract.interpreted:
            raise greeks_refusal(kinds)
        named = name_greeks(kinds, model, contract.maturity)
        chosen, schemes = recipe(model, contract), model.schemes()
        scheme = EXACT if EXACT in schemes else schemes[0]
        outlook = chosen.contract.outlook(model, chosen.treatment)
        worthless = outlook.scale == 0
        lacking = {} if worthless else dict(chosen.lacking)
        if model.volatilities() is None:
            lacking["vega"] = "there is no one volatility to move"
        if unmet := [kind for kind in kinds if kind in lacking]:
            rest = [kind for kind in kinds if kind not in lacking]
            raise refusal(
                kinds,
                f"but this {contract.kind} contract has no {unmet[0]} under the {model.kind} "
                f"model: {lacking[unmet[0]]}. {f'Give {show(rest)}.' if rest else 'Remove it.'}",
            )
        exact = worthless or (scheme.exact and outlook.exact)

        def described(greek: Greek) -> Greek:
            zero = worthless or (greek.kind == "gamma" and chosen.bend is straight)
            certain = zero or (exact and outlook.one_step_is_certain)
            return greek._replace(exact=exact or zero, certain=certain)

        return cls(model, chosen, scheme, tuple(map(described, named)), worthless)

    @property
    def are_exact(self) -> bool:
        return all(greek.exact for greek in self.greeks)

    def outputs(self, noise: Noise, steps: int) -> dict[str, Doubles]:
        """Record each path's estimate of each Greek, on a grid of `steps` unless they are exact."""
        if self.worthless:
            return {greek.name: noise.tile.constant(0.0) for greek in self.greeks}
        contract = self.recipe.contract
        if self.are_exact:
            noise = Coarsened(noise, steps := contract.dates() or 1)
        probe = Probe(self.model, contract, self.scheme, self.recipe.treatment, noise, steps)
        return {greek.name: self._estimate(probe, greek) for greek in self.greeks}

    def _estimate(self, probe: Probe, greek: Greek) -> Doubles:
        tile, first, spot = probe.noise.tile, self.recipe.first, self.model.spots()[greek.asset]
        match greek.kind:
            case "delta":
                return affine(tile, first.in_spot(probe, greek.asset), 1 / spot)
            case "gamma":
                return affine(tile, self.recipe.bend(probe, greek.asset), spot**-2)
            case "vega":
                return first.in_volatility(probe, greek.asset)
        discounting = (-probe.contract.maturity, probe.paid)
        return weighted_sum(tile, [(1, first.in_growth(probe)), discounting])
