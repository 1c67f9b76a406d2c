import functools
import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from mlmc_dist.core.functions import describe

SOURCE = """
import math, numpy as np
from scipy.interpolate import CubicSpline
TABLE, LEVEL = np.array([1.0, 2.0]), 0.2
curve = CubicSpline([0, 1, 2], [5, 6, 8])
class Smile:
    def __init__(self, slope): self.slope = slope
    def at(self, x): return self.slope * x + 7
smile = Smile(0.3)
def helper(x, power=1.5): return x ** power if x in {"a", "b", "c"} else helper(x - 1)
def make(shift):
    return lambda t, x: LEVEL * helper(x) + TABLE[0] + shift + math.sin(t) + smile.at(x) + curve(t)
function = make(4)
"""


def defined(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["function"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.2", "0.21"),
        ("2.0]", "2.5]"),
        ("power=1.5", "power=2"),
        ("x - 1", "x + 1"),
        ("make(4)", "make(5)"),
        ("math.sin", "math.cos"),
        ("Smile(0.3)", "Smile(0.4)"),
        ("x + 7", "x + 8"),
        ("6, 8]", "6, 9]"),
    ],
)
def test_a_change_to_anything_that_a_function_uses_changes_its_digest(old, new):
    assert describe(defined(SOURCE.replace(old, new))).digest != describe(defined(SOURCE)).digest


def test_comments_layout_and_unused_names_do_not():
    edited = "\n\n# a note\nUNUSED = 1\n" + SOURCE.replace("def make", "\n\ndef make")
    assert describe(defined(edited)) == describe(defined(SOURCE))


def test_the_digest_is_the_same_in_another_process():
    script = (
        f"{SOURCE}\nfrom mlmc_dist.core.functions import describe\nprint(describe(function).digest)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], text=True, env={**os.environ, "PYTHONHASHSEED": "7"}
    )
    assert printed.strip() == describe(defined(SOURCE)).digest


def test_sending_a_function_to_a_worker_leaves_its_digest_alone():
    function = defined(SOURCE)
    before = describe(function)
    cloudpickle.dumps(function)
    assert describe(function) == before


def test_a_partial_is_known_by_its_arguments():
    digests = {describe(functools.partial(np.maximum, x)).digest for x in (1, 1, 2)}
    assert len(digests) == 2
