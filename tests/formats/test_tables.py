import contextlib
import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.core.errors import InputError
from twin.formats.tables import read_table, write_csv

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def parse_table(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "table.csv"

    def run(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_table(path, **options)

    return run


@given(
    st.lists(st.tuples(st.integers(1, 20000), st.integers(-9999, 9999)), min_size=2, max_size=9),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    st.sampled_from(["", "Chest piece\n\n", "# a comment, with commas\n", "Run 3, 2024\n"]),
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_a_table_reads_the_same_however_it_is_saved(parse_table, points, marks, title, encoding, end):
    delimiter, decimal_separator = marks
    lines = [f"frequency_hz{delimiter}gain_db"]
    lines += [f"{hz}{delimiter}" + f"{db / 100:.2f}".replace(".", decimal_separator) for hz, db in points]
    table = parse_table(title + end.join(lines), encoding)
    assert table.header == ("frequency_hz", "gain_db")
    assert list(table.parse_column("frequency_hz")) == [hz for hz, _ in points]
    assert list(table.parse_column(1)) == [db / 100 for _, db in points]


@pytest.mark.parametrize(
    "text",
    [
        'file,label\n"a, 1.wav",normal\nb.wav,murmur\n',
        "Labels;;\n;;\n File ; LABEL ;\na, 1.wav;normal;\n;;\nb.wav;murmur;\n",
        "sep=;\nfile;label\na, 1.wav;normal\nb.wav;murmur",
        "Exported by;the ward\nfile;label;note\na, 1.wav;normal\nb.wav;murmur;loud",
        ';file;label\n;a, 1.wav;normal\n;file;label\n;b.wav;"murmur\n"',
    ],
)
def test_label_tables_are_read_in_every_layout(parse_table, text):
    table = parse_table(text, expected_columns=["file"])
    assert table.get_column("file") == ["a, 1.wav", "b.wav"]
    assert table.get_column("label") == ["normal", "murmur"]


def test_a_row_of_units_joins_the_header(parse_table):
    table = parse_table("```csv\nFrequency;gain_db;Phase\n[kHz];dB;rad\n1;2;3\n```")
    assert table.header == ("Frequency [kHz]", "gain_db", "Phase rad")
    assert table.rows == (("1", "2", "3"),)


def test_a_first_row_with_a_number_is_data(parse_table):
    table = parse_table("a0007,-1\n\na0009,1\n")
    assert (table.header, table.rows) == ((), (("a0007", "-1"), ("a0009", "1")))
    assert table.line_numbers == (1, 3)


@pytest.mark.parametrize("cells", ["1.000;\u22122,5", "1,000;-2.5", "1 000;-2,5E0", "1'000;-2.5"])
def test_other_columns_disambiguate_a_thousands_separator(parse_table, cells):
    table = parse_table(f"Frequency (Hz);gain\n{cells}")
    assert (table.parse_column("frequency_hz")[0], table.parse_column("gain")[0]) == (1000, -2.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hz;db\n20;1,250\n", "line 2, column 'db': cannot determine whether '1,250'"),
        ("hz,db\n20,1,5\n30,2\n", "line 2 has 3 cells where the table has 2.*decimal comma"),
        ("hz,db\n20,1,5\n30,2,5\n", "line 2 has 3 cells where the table has 2.*decimal comma"),
        ("hz,db\n20,1\n30,nan\n", "line 3, column 'db': 'nan' is not a finite number"),
        ("hz,db\n20,1\n30,\n", "line 3, column 'db' is empty"),
        ('hz,db\n20,"1\n30,2\n', "quote on line 2 is never closed"),
        ("hz,dbs\n20,1\n", "Did you mean 'dbs'"),
        ("db,DB\n20,1\n", "two columns named"),
        ("20,1\n", "Add a header row"),
        ("hz,db\n", "a header and no rows"),
        ("\n\n", "no rows"),
    ],
)
def test_errors_name_the_location_and_the_cause(parse_table, text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text).parse_column("db")


@settings(max_examples=300)
@given(st.text('a1.,;\t "\n#|-'))
def test_arbitrary_text_gives_equal_length_rows_or_an_input_error(parse_table, text):
    with contextlib.suppress(InputError):
        table = parse_table(text)
        assert {len(row) for row in table.rows} == {table.width}
        assert table.parse_column(0).size == len(table.line_numbers)


def test_every_real_table_opens(data_directory):
    paths = [*data_directory.rglob("*.csv"), *data_directory.rglob("*.tsv")]
    assert paths
    for path in paths:
        table = read_table(path)
        assert len(table.rows) + bool(table.header) == len(path.read_bytes().strip().splitlines())


def test_written_text_cannot_run_as_a_formula(tmp_path):
    write_csv(tmp_path / "a.csv", ["=a", "b"], [["@x", -1.5], [" +cmd", None], ['a,"b"', "-2"]])
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["'=a", "b"], ["'@x", "-1.5"], ["' +cmd", ""], ['a,"b"', "-2"]]
