"""The failures that a caller can tell apart."""


class JobError(ValueError):
    """The input is wrong. The message names the key, its value and the remedy."""

    others: tuple["JobError", ...] = ()
    """What is wrong with the other keys of the same table."""


class StoreError(RuntimeError):
    """A store cannot be used: it is damaged, busy, or cannot be written."""


class SamplingError(RuntimeError):
    """A batch failed or gave a number that is not finite."""


class ClusterError(RuntimeError):
    """The cluster cannot be reached, or cannot run the work."""
