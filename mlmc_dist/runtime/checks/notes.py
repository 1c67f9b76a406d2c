"""What a run has learnt of the users' functions. It lies among the fits, and so in the store."""

import numpy as np

from mlmc_dist.core.ledger import RunState

NOTES = "own functions"
"""The name among the fits of what is known of the functions: any of the following."""
UNREPEATABLE = "unrepeatable"
CHANGED = "changed"


def note(state: RunState, name: str, content: bytes = b"\1") -> None:
    if not is_noted(state, name):
        renote(state, name, content)


def renote(state: RunState, name: str, content: bytes) -> None:
    state.fits[NOTES] = {**state.fits.get(NOTES, {}), name: np.frombuffer(content, np.uint8)}


def noted(state: RunState, name: str) -> bytes:
    return state.fits[NOTES][name].tobytes() if is_noted(state, name) else b""


def is_noted(state: RunState, name: str) -> bool:
    return name in state.fits.get(NOTES, {})
