import pytest

from mlmc_dist.core import own_parts
from mlmc_dist.job import kinds  # noqa: F401  (ours are registered before the copy is taken)
from tests.parts.documented import cell, source


@pytest.fixture(autouse=True)
def _own_register(monkeypatch):
    """What a test defines is forgotten after it."""
    ours = {key: one for key, one in own_parts._REGISTER.items() if own_parts.is_built_in(one)}
    monkeypatch.setattr(own_parts, "_REGISTER", ours)


@pytest.fixture
def gap():
    return cell(source("Gap"))(strike=100, trigger=115, maturity=1)


@pytest.fixture
def cev():
    return cell(source("CEV"))(spot=100, rate=0.05, sigma=2)


@pytest.fixture
def textbook():
    return cell(source("Textbook"))
