"""The files of `simulate --points` and `--response`."""

import pytest

from fem_gelfand import InputError
from fem_gelfand.io import columns


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2\n-3 0.25\n",
        "### sensors\n########\n1.5, 2  # the first\n\n-3 0.25",
        "1.5,\t2\n-3,\t0.25\n",
        "x1;x2\r\n1,5;2\r\n-3;0,25\r\n;\r\n",
        '"# mm",""\n"1.5","2"\n"-3","0.25"\n',
        'Probe 7\nx (mm),y (mm)\n"1,5",2\n−3,"0,25"\n',
        "1,5\t2\n-3\t0,25\n",
        ",1.5,2,\n,-3,0.25,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_dialect_gives_the_same_numbers(tmp_path, text, encoding):
    (path := tmp_path / "points.csv").write_bytes(text.encode(encoding))
    assert columns.read(path, 2).tolist() == [[1.5, 2], [-3, 0.25]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n#DIV/0!,3\n", "Line 2 has '#DIV/0!'"),
        ("#N/A,3\n1,2\n", "Line 1 lacks a number"),
        ("1 2\n##### 3\n", "Line 2 has '#####'"),
        ("#REF!;#REF!\n1;2\n", "Line 1 has '#REF!'"),
        ("l.5,2\n1,2\n", "Line 1 has 'l.5'"),
        (",2\n1,2\n", "Line 1 lacks a number"),
        ("1,2\n1,2,3\n", "Line 2 has 3 columns"),
        ("1,500;2\n", "decimals or for thousands"),
        ("Y_mm,X_mm\n1,2\n", "headed y, x"),
        ("x,y\n", "not a table of numbers"),
    ],
)
def test_no_row_is_dropped_in_silence(tmp_path, text, cause):
    (path := tmp_path / "points.csv").write_text(text)
    with pytest.raises(InputError, match=f"points.csv: .*{cause}"):
        columns.read(path, 2)
