import pytest

from twin import InputError
from twin.explore.values import parse_values, parse_vary


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("40, 80,7.5", [40, 80, 7.5]),
        ("1M,2M,coded-s8", ["1M", "2M", "coded-s8"]),
        ("true,null", [True, None]),
        ("2:5", [2, 3, 4, 5]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("160:50:-50,8", [160, 110, 60, 8]),
        ("1e-3:1:x10", [0.001, 0.01, 0.1, 1]),
        ("8:2:x0.5", [8, 4, 2]),
        ('[20,400],{a=1,b=2},"a,b"', [[20, 400], {"a": 1, "b": 2}, "a,b"]),
        (r"C:\a.wav,Bob's.wav,Al's.wav", [r"C:\a.wav", "Bob's.wav", "Al's.wav"]),
    ],
)
def test_lists_and_ranges_are_parsed(text, values):
    assert [(v, type(v)) for v in parse_values("k", text)] == [(v, type(v)) for v in values]


@pytest.mark.parametrize(
    ("assignments", "expected_message"),
    [
        (["k"], "is not KEY=VALUE"),
        (["k="], "empty value"),
        (["k=1,,2"], "empty value"),
        (["k=1:5:0"], "step of 0"),
        (["k=5:1"], "steps away"),
        (["k=0:8:x2"], "positive ends"),
        (["k=0:1e30:1e-30"], "over 100,000 values"),
        (["k=1", "k=2"], "specified twice"),
    ],
)
def test_invalid_assignments_are_rejected(assignments, expected_message):
    with pytest.raises(InputError, match=expected_message):
        parse_vary(assignments)
