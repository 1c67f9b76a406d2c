"""help(md.GBM), and the same for every other public class of a job."""

import pydoc

import pytest

import mlmc_dist as md
from mlmc_dist.core.settings import Settings
from tests.finance.conformance.parts import example

PUBLIC = [getattr(md, name) for name in md.__all__]
CLASSES = [one for one in PUBLIC if isinstance(one, type) and issubclass(one, Settings)]


@pytest.mark.parametrize("public", CLASSES, ids=lambda one: one.__name__)
def test_it_gives_every_key_and_an_example_that_runs(public):
    text = " ".join(public.__doc__.split())
    for name, field in public.model_fields.items():
        assert f" {name} (" in text
        assert name == "kind" or field.description in text
    assert isinstance(example(public), public)


def test_help_shows_meanings_and_defaults():
    shown = pydoc.render_doc(md.GBM)
    assert "volatility (required): the yearly volatility" in shown
    assert "dividend (default 0): the yearly dividend yield" in shown
