"""`check` passes the manual's parts, and names what is wrong with each faulty one."""

import itertools

import pytest

import mlmc_dist as md
from mlmc_dist import parts
from tests.parts.documented import cell, source

PAYOFF = "np.where(x[-1] > self.trigger, x[-1] - self.strike, 0.0)"
DIFFUSION = "self.sigma * np.maximum(x, 0) ** self.beta"
FORESIGHT = """\
    payments = True
    def observations(self): return [0.5, 1]
    def payoff(self, t, x): return x[::-1]
    def declare"""


def test_the_manuals_contract_passes(gap):
    assert parts.check(gap) is None


def test_a_jump_that_only_the_finer_level_has_met_raises_no_false_alarm(gap):
    assert parts.check(type(gap)(strike=100, trigger=50, maturity=1)) is None


@pytest.mark.long
def test_the_manuals_model_passes(cev):
    assert parts.check(cev) is None


def test_the_manuals_method_passes(textbook):
    assert parts.check(textbook(rmse=0.05)) is None


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("parts.jumping", "parts.kinked", "declares kinked, but its payoff jumps by 15 .* 115"),
        ("parts.jumping(", "parts.jumping(bounded=True, ", "its payoff grows"),
        ("0.2 * self.trigger + abs", "0.01 * abs", "declares the scale"),
        (PAYOFF, "x[-1] - x[-1].mean()", "depends on the other paths"),
        (PAYOFF, "x[-1] * np.random.default_rng().random()", "other values each time"),
        (PAYOFF, "x[-1] / 0 * 0", "cannot be sampled"),
        ("    def declare", FORESIGHT, "looks ahead"),
    ],
)
def test_a_faulty_contract_is_caught(old, new, fault):
    contract = cell(source("Gap").replace(old, new))(strike=100, trigger=115, maturity=1)
    with pytest.raises(AssertionError, match=fault):
        parts.check(contract)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (DIFFUSION, "np.where(x > 105, 0.1, 0.3) * x", "declares smooth, but its diffusion jumps"),
        (DIFFUSION, "0.2 * x.mean()", "depends on the other paths"),
        ("volatility=", "volatility=0.01 * ", "declares the volatility"),
    ],
)
def test_a_faulty_model_is_caught(old, new, fault):
    model = cell(source("CEV").replace(old, new))(spot=100, rate=0.05, sigma=2)
    with pytest.raises(AssertionError, match=fault):
        parts.check(model)


def test_a_method_that_misses_its_rmse_is_caught():
    method = cell(source("Textbook").replace("* 2 / self.rmse", "* 0.1 / self.rmse"))
    with pytest.raises(AssertionError, match="ends as unresolved"):
        parts.check(method(rmse=0.05))


def test_a_method_that_keeps_a_state_is_caught():
    calls = itertools.count()

    class Fickle(parts.Method):
        kind: str = "fickle"

        def plan(self, estimate):
            return {} if estimate.levels else {4: 4000 + next(calls)}

    with pytest.raises(AssertionError, match="plans otherwise each time"):
        parts.check(Fickle())


def test_levels_that_do_not_telescope_are_caught():
    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal(samples)
        return z + 2.0**-fine, None if coarse is None else z

    with pytest.raises(AssertionError, match="do not telescope"):
        parts.check(md.Levels(sample=sample))


def test_what_cannot_be_checked_is_refused(gap):
    with pytest.raises(md.JobError, match="part is the class Gap"):
        parts.check(type(gap))
    for spot in (1, 85):  # where no path pays, and where 1 in 1,000 does
        with pytest.raises(md.JobError, match="too few paths"):
            parts.check(gap, model=md.GBM(spot=spot, rate=0, volatility=0.1))
