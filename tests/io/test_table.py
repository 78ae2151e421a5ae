"""CSV as people save it: the same record, or a refusal that names the line."""

import csv
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from records import assert_same, records, seeded, small, survey, surveys

import fem_gelfand as fg
from fem_gelfand.base import limits

CLEAN = (Path(__file__).parents[1] / "data" / "version1.csv").read_text()
TITLES = [
    "",
    "Run 7, März; Łódź\t2026",
    'The "second rod',
    "sep=;",
    "2026-03-01",
    "# kind,wave",
    "Source file: a.b",
]


def load(folder, text):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return fg.load(folder / "table.csv")


@settings(seeded, max_examples=80)
@given(records() | surveys(), st.data())
@pytest.mark.filterwarnings("error")
def test_any_way_of_saving_gives_the_same_record(tmp_path_factory, data, choices):
    def pick(*options):
        return choices.draw(st.sampled_from(options))

    path = tmp_path_factory.getbasetemp() / "saved.csv"
    data.save(path)
    delimiter, mark, gap = pick(",", ";", "\t", "|"), pick(".", ","), pick("NaN", "", "#N/A", "NA")
    case, space, indent = pick(str.lower, str.upper, str.title), pick("", " ", "\xa0"), pick(0, 0, 2)
    rows = [line.split(",") for line in path.read_text().splitlines()]
    rows = [
        [space + case(cell.replace(".", mark).replace("NaN", gap)) + space for cell in row] for row in rows
    ]
    width = pick(0, max(map(len, rows)) + 1)
    rows = [[""] * indent + row + [""] * (width - len(row)) for row in rows]
    rows.insert(choices.draw(st.integers(0, len(rows))), [""] * width)
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    with open(path, "w", encoding=encoding, newline=pick("\n", "\r\n", "\r")) as file:
        file.write(pick(*TITLES) + "\n")
        quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    assert_same(fg.load(path), data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("old", "new"),
    [(",", "  "), ("noise,0.01", "Noise,1%"), ("-0.", "\N{MINUS SIGN}0."), ("end", "---\nend"), (r"_\d", "")],
)
def test_typed_forms_give_the_same_record(tmp_path, old, new):
    assert_same(load(tmp_path, re.sub(old.replace(".", r"\."), new, CLEAN)), small())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize(("indent", "column"), [(0, 0), (2, 0), (2, 1), (2, 2)])
@pytest.mark.parametrize("comment", ["# kind,wave", "\xa0# units,m,s", "#0.3,1,2,3,4", '"# a; b"'])
def test_a_comment_may_stand_on_any_line_of_a_shifted_table(tmp_path, delimiter, indent, column, comment):
    lines = ["," * indent + line for line in CLEAN.splitlines()]
    text = "".join(f"{',' * column}{comment}\n{line}\n" for line in lines)
    assert_same(load(tmp_path, text.replace(",", delimiter)), small())


@pytest.mark.parametrize(("time", "words"), [("#REF!,", "has the time '#REF!'"), (",#", "has '#0.011'")])
def test_a_damaged_sample_of_a_shifted_table_is_no_comment(tmp_path, time, words):
    lines = CLEAN.replace("\n0.25,", f"\n{time}").splitlines()
    with pytest.raises(fg.InputError, match=f"Line 12 {words}"):
        load(tmp_path, "".join(f",,{line}\n" for line in lines))


def test_a_title_in_a_legacy_code_page_is_passed_over(tmp_path):
    (tmp_path / "old.csv").write_bytes(("Messung über 20 °C\n" + CLEAN).encode("cp1252"))
    assert_same(fg.load(tmp_path / "old.csv"), small())


def test_dirichlet_and_neumann_columns_may_be_in_any_order(tmp_path):
    rows = [line.split(",") for line in CLEAN.splitlines()]
    moved = [[row[0], row[4], *row[1:4]] if len(row) == 5 else row for row in rows]
    assert_same(load(tmp_path, "\n".join(map(",".join, moved))), small())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.011", "0,011", "Line 12 has 6 cells"),
        ("0.011,", "", "Line 12 has 4 cells"),
        ("0.011", '"0,011"', "'0,011' on line 12"),
        ("0.011", '"1,234.5"', "Line 12 has '1,234.5'"),
        ("0.011", "1_1", "Line 12 has '1_1'"),
        ("0.011", "11 mV", "Line 12 has '11 mV'"),
        ("0.011", "#DIV/0!", "Line 12 has '#DIV/0!'"),
        ("0.011", "inf", "Line 12 has an infinite"),
        ("\n0.25,", "\n,", "Line 12 has no time"),
        ("\n0.25,", "\nO.25,", "Line 12 has the time 'O.25'"),
        ("\n0.25,", "\n#REF!,", "Line 12 has the time '#REF!'"),
        ("\n0.25,", "\n0.05,", "Line 12 has the time 0.05 after 0.1"),
        ("noise,0.01", "noise,0,01", "Line 6 gives `noise` 2 values"),
        ("noise,0.01", "noise (%),1", "Line 6 .* Units are not converted"),
        ("background,-0.5", "background,", "Line 7 lacks a number"),
        ("end", "noise,0.02\nend", "Lines 6 and 15 both"),
        ("time,", "t,", "Line 10 begins with 't'. Write just `time`"),
        ("neumann_1", "flux", "Line 10 heads column 5 with 'flux'"),
        ("x2,1.5,", "x2,", "Line 9 gives `x2` for 3 sensors"),
        ("format_version,1", "format_version,4", "Upgrade"),
        ("end", "", "may be cut short"),
    ],
)
def test_an_unclear_table_is_refused_at_its_line(tmp_path, old, new, words):
    assert old in CLEAN
    with pytest.raises(fg.InputError, match=f"table.csv: .*{words}"):
        load(tmp_path, CLEAN.replace(old, new))


@pytest.mark.parametrize("counts", ["1,234", "1.234"])
def test_a_mark_that_may_group_thousands_is_refused(tmp_path, counts):
    text = f"kind;heat\nlower;1;1\nupper;2;2\nsource;0;0\nx1;1\nx2;1\ntime;dirichlet\n1;987\n2;{counts}\nend"
    with pytest.raises(fg.InputError, match="on line 9 is for decimals or for thousands"):
        load(tmp_path, text)
    assert load(tmp_path, text.replace("987", f"0{counts[1]}987")).dirichlet.tolist() == [[0.987], [1.234]]


def test_a_misspelt_key_draws_a_warning_even_on_top(tmp_path):
    with pytest.warns(UserWarning, match="Did you mean `amplitude`"):
        load(tmp_path, "amplitdue,3\n" + CLEAN)


@settings(seeded, max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.text(',;\t\n" .-e01#(x\x00é', max_size=4))
@pytest.mark.filterwarnings("ignore:.*is not a key")
def test_any_edit_is_read_or_refused_by_name(tmp_path_factory, place, cut, text):
    try:
        data = load(tmp_path_factory.getbasetemp(), CLEAN[:place] + text + CLEAN[place + cut :])
    except fg.InputError as error:
        assert "table.csv: " in str(error)
    else:
        assert data.dirichlet.shape[1] == 3


def test_no_text_of_the_user_reaches_a_written_table(tmp_path):
    load(tmp_path, "=SUM(A1:A9)\n" + CLEAN.replace("dirichlet_1", "dirichlet =A1")).save(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == CLEAN


def test_too_many_rows_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TIMES", 10)
    with pytest.raises(fg.InputError, match="over the limit of 10 times"):
        load(tmp_path, CLEAN.replace("0.011", "bad") + "1,2,3,4,5\n" * 2000)


def test_a_tsv_file_has_tabs(tmp_path):
    small().save(tmp_path / "out.tsv")
    assert (tmp_path / "out.tsv").read_text() == CLEAN.replace(",", "\t")


def test_tables_of_single_sources_pasted_together_are_a_survey(tmp_path):
    data = load(tmp_path, CLEAN + CLEAN.replace("source,0.0,-0.25", "source,3,2").replace("0.011", "0.5"))
    assert data.source.tolist() == [[0, -0.25], [3, 2]]
    assert data.dirichlet[:, 1, 0].tolist() == [0.011, 0.5]
    assert_same(data.shot(0), small())


COUNTER = """kind,heat
noise_model,Counts
lower,1,1
upper,2,2
source,0,0
time_start,0.5
time_step,0.25
x1,,1,2
x2,,1,2
sample,response,dirichlet,dirichlet
1,40,3,0
2,9,12,1
3,1,25,4
end
"""


def test_a_counter_may_number_its_samples_and_give_its_response_beside_them(tmp_path):
    data = load(tmp_path, COUNTER)
    assert data.times.tolist() == data.response_times.tolist() == [0.5, 0.75, 1]
    assert data.response.tolist() == [40, 9, 1] and data.noise_model == "counts"
    assert data.points.tolist() == [[1, 1], [2, 2]] and data.dirichlet[:, 1].tolist() == [0, 1, 4]
    with pytest.raises(fg.InputError, match="skips a sample"):
        load(tmp_path, COUNTER.replace("\n3,1,", "\n4,1,"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (r"source_2.*\n", "", "put a row `source` above each block"),
        (r"end", "source_3,5,5\nend", "`source` 3 times, but the samples make 2"),
        (r"source_2", "source_3", "`source_3` out of turn"),
        (r"\n0.5,NaN.*", "", "block from line 19 has other times"),
        (r"response,0.05,9.0,", "response,0.05,", "Line 8 is no sample of `response`"),
        (r"1.25,2.0\n", "2.0,1.25\n", "`reference` are not those of `dirichlet`"),
        (r"kind", "gate,1\nkind", "`gate` both in rows and as a column"),
    ],
)
def test_an_unclear_survey_is_refused(tmp_path, old, new, words):
    survey().save(tmp_path / "survey.csv")
    with pytest.raises(fg.InputError, match=words):
        load(tmp_path, re.sub(old, new, (tmp_path / "survey.csv").read_text(), count=1))
