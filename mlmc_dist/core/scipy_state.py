"""Where pickle's view of SciPy's distributions is not the whole truth about them."""

import functools
import sys
from typing import Any


def is_random_variable(value: Any) -> bool:
    """Whether it is of the kind of `scipy.stats.Normal`, as opposed to `scipy.stats.norm`."""
    home = sys.modules.get("scipy.stats._distribution_infrastructure")
    return isinstance(value, getattr(home, "_ProbabilityDistribution", ()))


def unused(value: Any, state: Any) -> Any:
    """An object's state, but for what a random variable has cached since it was made."""
    if not (is_random_variable(value) and isinstance(state, dict)):
        return state
    return {
        key: ({} if isinstance(one, dict) else None) if key.endswith("_cache") else one
        for key, one in state.items()
        if not isinstance(getattr(type(value), key, None), functools.cached_property)
    }


def stable_options() -> dict[str, Any]:
    """What has been set for this whole process, as by `levy_stable.parameterization = "S0"`."""
    if (family := getattr(sys.modules.get("scipy.stats"), "levy_stable", None)) is None:
        return {}
    return {k: x for k, x in vars(family).items() if k in vars(type(family)) and k[0] != "_"}


def with_stable_options(options: dict[str, Any], value: Any) -> Any:
    from scipy import stats

    vars(stats.levy_stable).update(options)
    return value
