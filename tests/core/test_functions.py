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


def digest(source):
    return describe(defined(source)).digest


def test_nor_do_docstrings():
    source = """
class Shift:
    #DOC
    def __call__(self, x):
        #DOC
        return x + 1
def function(x, shift=Shift()):
    #DOC
    class Local:
        #DOC
        size = 3
    def inner():
        #DOC
        return None if x is None else max(x, 2, key=abs)
    return shift(inner()) * Local.size
"""
    assert len({digest(source.replace("#DOC", text)) for text in ("", '"One."', '"Two."')}) == 1
    assert digest(source.replace("size = 3", "size = 4")) != digest(source)


CACHES = {
    "dict": "C = {}\ndef function(k):\n if k not in C: C[k] = k * 7\n return C[k]",
    "nested": "C = {'a': {}}\ndef function(k): return C['a'].setdefault((k, 1), k * 7)",
    "one key": "C = {'by': 7}\ndef function(k):\n C['last'] = k\n return k * C['by']",
    "counter": "C = {'by': 7, 'n': 0}\ndef function(k):\n C['n'] += 1\n return k * C['by']",
    "lazy": "T = None\ndef function(k):\n global T\n T = T or [7]\n return k * T[0]",
    "default": "def function(k, by=7, seen=[]):\n seen.append(k)\n return k * by",
    "closure": (
        "def make(by):\n last = None\n def f(k):\n  nonlocal last\n  last = k * by\n"
        "  return last\n return f\nfunction = make(7)"
    ),
    "lru_cache": "import functools\n@functools.cache\ndef function(k): return k * 7",
    "object": (
        "class A:\n def __init__(self, by): self.set(by); self.memo = {}\n"
        " def set(self, by): self.by = by\n"
        " def fill(self, k): self.memo[k] = self.last = k * self.by\n"
        " def __call__(self, k): self.fill(k); return self.last\nfunction = A(7)"
    ),
    "no cache": (
        "class A:\n def update(self, k): return k * 7\n"
        "solver = A()\nfunction = lambda k: solver.update(k)"
    ),
    "cached_property": (
        "import functools\nclass A:\n @functools.cached_property\n def by(self): return 7\n"
        " def at(self, k): return k * self.by\nfunction = A().at"
    ),
    "scipy": (
        "from scipy.stats import norm\nfrozen = norm(7)\n"
        "def function(k): return k * frozen.mean() + 0 * norm.rvs() * frozen.cdf(k)"
    ),
}


@pytest.mark.parametrize("name", CACHES)
def test_nor_does_a_cache_that_has_filled_though_the_values_beside_it_count(name):
    function = defined(CACHES[name])
    before = describe(function).digest
    assert function(2) == 14
    assert describe(function).digest == before != digest(CACHES[name].replace("7", "8"))


def test_long_chains_and_thickets_of_helpers_have_a_digest():
    helpers = "\n".join(f"def f{k}(x): return f{k + 1}(x) + f{k + 2}(x)" for k in range(2000))
    source = f"{helpers}\nfunction = f0"
    assert digest(source) != digest(source.replace("f9(x) + ", "f9(x) - "))


@pytest.mark.parametrize(
    ("folder", "record", "is_read"),
    [("user/site-packages", False, False), ("target", True, False), ("project", False, True)],
)
def test_a_package_is_known_by_name_wherever_it_is_installed(
    folder, record, is_read, tmp_path, monkeypatch
):
    name, home = f"tools_{tmp_path.name[-1]}", tmp_path / folder
    (home / name).mkdir(parents=True)
    (home / name / "__init__.py").write_text("SIZE = 1\ndef scale(x): return SIZE * x")
    if record:
        (home / f"{name}-1.dist-info").mkdir()
        (home / f"{name}-1.dist-info/RECORD").write_text(f"{name}/__init__.py,,\n")
    monkeypatch.syspath_prepend(home)
    source = f"import {name}\nfunction = lambda x: {name}.scale(x)"
    before = digest(source)
    sys.modules[name].SIZE = 2
    assert (digest(source) != before) == is_read


def test_scipy_on_pythonpath_gives_the_digest_that_it_gives_in_a_virtual_environment():
    source = "from scipy import stats\nfrom scipy.stats import norm\n"
    source += "function = lambda x: norm.cdf(x) + stats.t.cdf(x, 3)"
    script = (
        f"{source}\nfrom mlmc_dist.core.functions.digest import digest\nprint(digest(function))"
    )
    outside = os.path.realpath(sys.executable)  # which knows nothing of the environment
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([outside, "-c", script], text=True, env=environment)
    assert printed.strip() == digest(source)
