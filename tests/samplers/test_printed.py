import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlmc_dist as md
from mlmc_dist.samplers.printed import read_line
from tests.samplers.solvers import few, solver_job
from tests.support import solve


def printing(line):
    return solve(solver_job(few(2), command=["printf", r"step 1\n%s\r\n", line], scale=0))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("  6.11D-01", 0.611),
        (".611", 0.611),
        ("+6.1E-01", 0.61),
        ("0.5771-104", 0.5771e-104),
        ("-2.", -2),
        ("  6.11d-01  -.5\t1.0q+002 -0.25-100 3", [0.611, -0.5, 100, -0.25e-100, 3]),
        ("1.500,2.500,-.5,", [1.5, 2.5, -0.5]),
        ("1, 2; 3", [1, 2, 3]),
        ("[.5]", [0.5]),
    ],
)
def test_a_command_may_print_numbers_as_fortran_does(line, expected):
    assert printing(line)["value"].values.tolist() == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *((x, "comma") for x in ("0,611", "6,11D-01", "1,234.5", "1.234,5", "0,5;0,25", "1 ,5")),
        *((x, "not JSON") for x in ("******", "2026-104", "1.5-2.5", "1.5-10", "1,,2", "1_0", "D")),
        ("0.5 NaN", "NaN in component 1"),
        ("+Infinity", "not finite"),
        ("0.1+309", "not finite"),
    ],
)
def test_a_line_that_could_be_misread_is_a_failure(line, cause):
    with pytest.raises(md.SamplingError, match=cause):
        printing(line)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2),
    st.sampled_from("EeDd"),
    st.sampled_from([" ", "\t", ",", " , ", ";"]),
)
def test_a_row_keeps_its_bits(numbers, letter, separator):
    parts = (f"{x:+.16e}".split("e") for x in numbers)
    words = (digits + letter * (len(power) < 4) + power for digits, power in parts)
    assert read_line(separator.join(words)) == numbers
