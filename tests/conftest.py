import gc

import pytest
from hypothesis import HealthCheck, settings

from mlmc_dist.runtime.clusters import Placement

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Dask's threads draw from `random` while Hypothesis is generating.
    config.addinivalue_line("filterwarnings", "ignore:Do not use the `random` module")


def pytest_collection_finish():
    """The libraries' objects and the tests themselves need not be scanned for garbage again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def client():
    """One real two-thread cluster for the tests that do not care which."""
    with Placement(workers=2).start() as cluster:
        yield cluster.client
