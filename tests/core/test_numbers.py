import pytest
from hypothesis import given
from hypothesis import strategies as st

from twin.core.numbers import parse_number


@given(
    st.integers(-(10**9), 10**9),
    st.sampled_from([(".", ","), (",", "."), (".", ""), (",", " "), (".", "'"), (",", "\u202f")]),
)
def test_a_number_round_trips_with_any_separators(hundredths, marks):
    mark, group = marks
    cell = f"{hundredths / 100:_.2f}".replace(".", mark).replace("_", group)
    assert parse_number(cell, mark) == hundredths / 100


@pytest.mark.parametrize("cell", ["", "-", "1,5", "0,500", "1.2.3", "1_000", "nan", "0x10", "1 2"])
def test_invalid_numbers_parse_as_none(cell):
    assert parse_number(cell, ".") is None
