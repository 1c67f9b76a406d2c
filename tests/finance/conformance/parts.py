"""Every model and contract in the register, from the example in its docstring."""

import doctest

import mlmc_dist as md
from mlmc_dist.job.kinds import CONTRACTS, MODELS
from mlmc_dist.parts.plain import changed
from tests.finance.conformance.trial_parts import GAP, JUMPING, RISING

UNEVEN = (0.1, 0.4, 0.41, 0.9)  # the first is long beside the bump that gives theta


def example(part):
    namespace = {"md": md}
    for line in doctest.DocTestParser().get_examples(part.__doc__):
        exec(line.source, namespace)
    (found,) = (one for one in namespace.values() if type(one) is part)
    return found


def _variants(contract):
    """With each key that changes how it meets the time grid."""
    if "monitoring" in type(contract).model_fields:
        listed = changed(contract, monitoring=[t * contract.maturity for t in UNEVEN])
        yield f"{contract.kind}-listed", listed
        if contract.monitoring != "continuous":
            yield f"{contract.kind}-continuous", changed(contract, monitoring="continuous")
    if "initial" in type(contract).model_fields:  # so that a bump of the spot leaves it alone
        contract = changed(contract, initial=100)
    yield contract.kind, contract
    if "rebate" in type(contract).model_fields:
        terms = {"barrier": [80, 125], "knock": "double-out", "rebate": 3, "window": [0.2, 0.8]}
        yield f"{contract.kind}-double", changed(contract, **terms)
    if "pays" in type(contract).model_fields:
        yield f"{contract.kind}-asset", changed(contract, pays="asset", cash=1)


_MODELS = [
    *(example(one) for one in MODELS.classes.values() if one.takes_contract),
    RISING,
    JUMPING,
]
_CONTRACTS = [*map(example, CONTRACTS.classes.values()), GAP]


def _suited(model, contract):
    """The model, or the same with a second asset if the contract needs that; None if it cannot."""
    for changes in ({}, {"spot": [model.spot, 0.95 * model.spot], "rho": None}):
        try:
            md.Job(
                model=(found := changed(model, **changes)), contract=contract, method={"rmse": 1}
            )
        except md.JobError as error:
            if "asset" in str(error):
                continue
        return found
    return None


PAIRS = {
    f"{model.kind}-{name}": (suited, contract)
    for model in _MODELS
    for one in _CONTRACTS
    for name, contract in _variants(one)
    if (name == one.kind or model not in (RISING, JUMPING)) and (suited := _suited(model, contract))
}


_REGISTERED = [f"{model}-{contract}" for model in MODELS.classes for contract in CONTRACTS.classes]
EXAMPLES = {*_REGISTERED, "gbm-gap", "rising-asian", "jumping-european"}
"""The whole register, and each trial part once. The other pairs are variants of these."""
