import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.kernels.digits import MOST_DIGITS, read_decimals


def read(rows, wanted):
    places, out = np.full(len(rows[0]), -1), np.empty((len(rows), len(wanted)))
    places[wanted] = range(len(wanted))
    text = bytearray("".join(";".join(row) + "\n" for row in rows).encode())
    return out.tolist() if read_decimals(np.frombuffer(text, np.uint8), ord(";"), places, out) else None


@st.composite
def decimals(draw):
    digits = draw(st.text("0123456789", min_size=1, max_size=MOST_DIGITS))
    point = draw(st.none() | st.integers(0, len(digits)))
    return draw(st.sampled_from(["", "-"])) + (
        digits if point is None else f"{digits[:point]}.{digits[point:]}"
    )


@given(st.lists(st.tuples(decimals(), st.text("aé1.- :", max_size=5), decimals()), min_size=1, max_size=5))
def test_it_reads_to_the_last_bit_what_python_reads(rows):
    assert read(rows, [2, 0]) == [[float(row[2]), float(row[0])] for row in rows]


@pytest.mark.parametrize(
    "cell",
    [
        "",
        "-",
        ".",
        "1.2.3",
        "1e3",
        "+1",
        " 1",
        "1 ",
        "1,5",
        "--1",
        "1-",
        "nan",
        "\u0663",
        "1" * 16,
        "0." + "0" * 70,
    ],
)
def test_any_other_spelling_is_left_to_the_slow_way(cell):
    assert read([("1", "2"), (cell, "3")], [0, 1]) is None
    assert read([("1", "2"), ("3", cell)], [0, 1]) is None
