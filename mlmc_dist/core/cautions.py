"""A caution says that an input is allowed, but is more likely a slip than meant.

It is a line of a result's warnings, and `md.run` raises it as a RuntimeWarning whatever the status.
A table of the job gives its own from `Settings.cautions`. A result adds one to its other warnings.
"""

_OPENING = "Check "


def caution(key: str, doubt: str) -> str:
    """Such as "Check model.rate: its values look like discount factors. Give zero rates."."""
    return " ".join(f"{_OPENING}{key}: {doubt}".splitlines())


def is_caution(warning: str) -> bool:
    return warning.startswith(_OPENING)
