import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.errors import EdgeError
from edge.recordings import Dialect, Recording, table

CLEAN = "pump,ia,temp °C\nNörd,1.5,-20\nNörd,1200.25,21\nSüd,0.001,22\n"
VALUES = [[1.5, -20], [1200.25, 21], [0.001, 22]]


def read(folder, data, channels=("ia", "temp °C"), texts=(), **dialect):
    path = folder / "data.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return list(Recording(path, Dialect(**dialect), channels, texts).chunks())


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr, no last": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "european": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "quoted": CLEAN.replace("1200.25", '"1,200.25"').replace("ia", '"ia"'),
    "padded": CLEAN.replace(",", " , ").replace("\n", ",\n"),
    "case and units": CLEAN.replace("pump,ia", "PUMP,IA (A)"),
    "title": "Export of ia, site 3\n\n" + CLEAN,
    "units row": CLEAN.replace("C\n", "C\n,A,°C\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "total": CLEAN + "Total,1201.751,23\n",
    "joined": CLEAN.replace("Süd", "\ufeffpump,ia,temp °C\nSüd"),
    "power cut": CLEAN + "\0" * 300,
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved_it_reads_the_same(tmp_path, form):
    (chunk,) = read(tmp_path, SAVED[form], texts=("pump",))
    assert chunk.block.values.tolist() == VALUES
    assert chunk.texts == {"pump": ["Nörd", "Nörd", "Süd"]}


@pytest.mark.parametrize(
    "text", ["1 1.5  -20 \n2 1200.25 21  \n3 0.001 22\n", "1,1.5,-20\n2,1200.25,21\n3,0.001,22"]
)
def test_a_file_without_a_header(tmp_path, text):
    assert read(tmp_path, text, columns=("n", "ia", "temp °C"))[0].block.values.tolist() == VALUES


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "x\n1,5\n2,25\n", ("x",))[0].block.values.tolist() == [[1.5], [2.25]]


def test_words_and_half_lines_are_missing_readings(tmp_path, caplog):
    (chunk,) = read(tmp_path, "a,b\n1,2\nBad,\nI/O Timeout,#DIV/0!\n3,4\n5.", ("a", "b"))
    assert np.isnan(chunk.block.values).sum(axis=1).tolist() == [0, 2, 2, 0, 2]
    assert "6 readings" in caplog.text


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2024-03-14 13:05:00", "2024-03-14T14:05:01+01:00"),
        ("14.03.2024 13:05", "14.03.2024 13:05:01"),
        ("3/14/2024 1:05 PM", "3/14/24 1:05:01 pm"),
        ("14-Mar-2024 13:05:00", '"March 14, 2024 13:05:01"'),
        ("2024/03/14 13:05:00 UTC", "2024/3/14 13:05:01.000"),
        ("45365.54513889", "45365.54515046"),
        ("1710421500", "1710421501000"),
    ],
)
def test_dates(tmp_path, first, second):
    (chunk,) = read(tmp_path, f"Timestamp,x\n{first},1\n{second},2\n", ("x",))
    assert chunk.block.times_s.tolist() == [1710421500, 1710421501]


def test_gaps_and_row_numbers_carry_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "CHUNK_ROWS", 4)
    chunks = read(
        tmp_path, "t,x\n" + "".join(f"{t},0\n" for t in (0, 1, 2, 3, 9, 10, 4, 5)), ("x",), timestamp="t"
    )
    found = [(c.first_row + start, len(block), block.gap) for c in chunks for start, block in c.stretches()]
    assert found == [(0, 4, False), (4, 2, True), (6, 2, True)]


@pytest.mark.parametrize(
    ("data", "dialect", "cause"),
    [
        ("", {}, "the file is empty"),
        ("x,y\n", {}, "no rows"),
        ("xx,y\n1,2\n", {}, "no column is called 'x'; did you mean 'xx'"),
        ("1,2\n3,4\n", {}, "no header; name its 2 columns with --columns"),
        ("1,2\n3,4\n", {"columns": ("x", "y", "z")}, "line 1 has 2 columns, and 3 are named"),
        ("x,x\n1,2\n", {}, "2 columns are called 'x'"),
        ("x;y\n1,234;5\n", {}, "line 2, column 'x': '1,234' could have a decimal or a thousands mark"),
        ("x;y\n1,5;5\n2.5;5\n", {}, "line 3, column 'x': '2.5' does not use this file's decimal mark"),
        ("x,y\n1,5,2,5\n", {}, "line 2 has 4 cells for 2 columns"),
        ("x,y\n1,2\n\n12 A,2\n", {}, "line 4, column 'x': '12 A' is not a number"),
        ('x,y\n1,"2\n3,4\n', {}, "stray quotation mark"),
        ("date,x\n03/04/2024,1\n", {}, "day or the month first"),
        (b"PK\x03\x04", {}, "xlsx"),
        (gzip.compress(b"x\n" + b"1\n" * 9999, mtime=0)[:-9], {}, "cannot be read"),
        ("x\n" + "1" * (2 << 20), {}, "line 2 is longer than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(tmp_path, data, dialect, cause):
    with pytest.raises(EdgeError, match=cause):
        read(tmp_path, data, ("x",), **dialect)


def test_options_settle_what_is_ambiguous(tmp_path):
    (chunk,) = read(tmp_path, "date;x\n02/01/1970;1,234\n", ("x",), decimal=",", dates="dmy")
    assert (chunk.block.times_s[0], chunk.block.values[0, 0]) == (86_400, 1.234)


@given(st.binary(max_size=60) | st.text('x01,.;/:" -\n\r\t#e', max_size=60).map(str.encode))
def test_any_file_is_read_or_refused(tmp_path_factory, data):
    try:
        chunks = read(Path(tmp_path_factory.getbasetemp()), b"x,ts\n" + data, ("x",))
    except EdgeError as error:
        assert "data.csv" in str(error)
    else:
        assert all(chunk.block.values.shape == (len(chunk.gaps), 1) for chunk in chunks)
