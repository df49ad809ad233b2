import zipfile

import pytest

from hivjax import limits
from hivjax.data.formats import workbook as workbooks
from hivjax.data.formats.sheets import read_sheets
from hivjax.data.formats.text import read_text
from hivjax.errors import HivjaxWarning, InputError

TEXT = "site,value\nBéoumi,0.07\n"


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_recognised(write, codec):
    assert read_text(write(TEXT.replace("\n", "\r\n").encode(codec)), 1000) == TEXT


def test_a_code_page_is_never_guessed_silently(write):
    with pytest.warns(HivjaxWarning, match="line 2 is not UTF-8"):
        assert read_text(write(TEXT.encode("cp1252")), 1000) == TEXT
    assert read_text(write("Київ".encode("cp1251")), 1000, encoding="cp1251") == "Київ"
    with pytest.raises(InputError, match="Unknown encoding"):
        read_text(write(TEXT), 1000, encoding="klingon")


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("Rates, by year, in full\n\na;b\n1,5;2,5\n", (4, ("1,5", "2,5"))),
        ('a, b\r1, "x; y, z"', (2, ("1", "x; y, z"))),
        ("sep=;\na;b\n1;2\n;\n", (3, ("1", "2"))),
        ("a\tb\n\t1,5\n", (2, ("", "1,5"))),
        ("rate\n0,1\n0,25\n", (3, ("0,25",))),
    ],
)
def test_delimiters_are_found_and_rows_keep_their_numbers(write, text, last):
    assert read_sheets(write(text))[0].rows[-1] == last


def test_a_workbook_reads_as_it_looks(workbook):
    def edit(sheet):
        sheet.merge_cells("A1:A2")
        sheet["B1"].number_format = "0.0%"
        sheet["B2"].number_format = '0.0"%"'

    (sheet,) = read_sheets(workbook(edit, data=[["Women", 0.071], [None, 6.4]]))
    assert [row.cells for row in sheet.rows] == [("Women", "7.1%"), ("Women", "6.4%")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "is empty"),
        (b'a,b\n1,"open\n2,3\n', "row 2: a cell does not end"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected Excel"),
        (b"<!DOCTYPE html>", "web page"),
        (bytes(range(9)) * 50, "not a text file"),
    ],
)
def test_malformed_files_are_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_sheets(write(content))


def test_what_is_not_a_table_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("data.csv", TEXT)
    for name, message in (("download.zip", "Unzip"), ("absent.csv", "Cannot open"), ("", "folder")):
        with pytest.raises(InputError, match=message):
            read_sheets(tmp_path / name)


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (limits, "DATA_FILE_BYTES", "too large"),
        (limits, "UNPACKED_WORKBOOK_BYTES", "unpacked"),
        (workbooks, "CELLS", "Too many cells"),
    ],
)
def test_limits_on_a_workbook(workbook, monkeypatch, module, limit, message):
    path = workbook(data=[[1, 2, 3]] * 4)
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(InputError, match=message):
        read_sheets(path)


def test_limit_on_rows(write):
    with pytest.raises(InputError, match="Too many rows"):
        read_sheets(write("1\n" * (limits.DATA_ROWS + 2)))
