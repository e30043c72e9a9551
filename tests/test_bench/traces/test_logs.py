"""Reading logs as people save them."""

import re

import numpy as np
import openpyxl
import pytest

from aocsi_bench import LogError, fit
from aocsi_bench.traces.fitting.options import ReadOptions
from aocsi_bench.traces.fitting.series import read_series

CLEAN = "time,SNR,note\n0,-1.5,é\n1,3,\n2,-,x\n3,12.25,x\n4,-7,x\n"
VALUES = [-1.5, 3, np.nan, 12.25, -7]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, column="SNR", **options):
    path = tmp_path / "log.csv"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    recorded = read_series([path], ReadOptions([column], **options))
    return recorded.series[0].values, recorded.notices


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1250")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",-,", f",{cell},") for cell in ("", " ", "NA", "n/a", "NaN", "–")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-1", "−1").replace("-7", "−7"),
        CLEAN.replace("SNR", " s n r\xa0"),
        CLEAN.replace("-1.5", '"-1,5"').replace("12.25", '"12,25"'),
        CLEAN.replace("é", '"two\nlines"'),
        CLEAN.replace("note\n", "note\ns,dB,\n"),
        "SNR\nDrive 7, Tuesday; by car\n\n" + CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        "SNR\n-1,5\n3\nNA\n12,25\n-7\n",
        "SNR\n\n-1.5\n\n3\n\n-\n\n12.25\n\n-7\n\n",
        'SNR\n-1.5\n3\n""\n1.225e1\n-7',
    ],
)
def test_variants_give_the_clean_values(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content)[0], VALUES)


def test_an_empty_row_of_a_lone_column_is_missing_with_a_notice(tmp_path):
    values, notices = read(tmp_path, "SNR\n-1.5\n3\n\n12.25\n-7\n\n")
    np.testing.assert_array_equal(values, VALUES)
    assert "row 4" in notices[0]


def test_an_empty_row_among_named_users_is_skipped(tmp_path):
    (tmp_path / "log.csv").write_text("user,SNR\na,1\n,\nb,4\n\na,12\nb,\n")
    recorded = read_series([tmp_path / "log.csv"], ReadOptions(["SNR"], "user"))
    values = {own.name: own.values for own in recorded.series}
    np.testing.assert_equal(values, {"a": [1, 12], "b": [4, np.nan]})
    assert not recorded.notices


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["Title"], [], ["time", "snr"], [0, -1.5], [1, 3], [2], [], [3, "12,25"], [4, -7]):
        sheet.append(row)
    book.save(tmp_path / "log.csv")
    np.testing.assert_array_equal(read(tmp_path, None)[0], VALUES)
    book.copy_worksheet(sheet)["B5"] = True
    book.save(tmp_path / "log.csv")
    with pytest.raises(LogError, match="--sheet"):
        read(tmp_path, None)
    with pytest.raises(LogError, match="row 5, column 'snr': 'True' is not a number"):
        read(tmp_path, None, sheet="data Copy")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (CLEAN.replace(",3,", f",{c},"), "row 3, column 'SNR'")
            for c in ("x", "inf", "1_0", "3 4", "9999")
        ),
        (CLEAN.replace("12.25", "12,25"), "row 5: 4 cells under a header of 3"),
        (CLEAN.replace("-1.5,é", "-1,5,"), "this row or the first"),
        (CLEAN + "5,1", "row 7: 2 cells"),
        (CLEAN.replace("é", '"open'), "row 2: a quote"),
        (EUROPEAN + "5;2.5;x\n", "row 7, column 'SNR': '2.5' does not have the decimal mark"),
        (CLEAN.replace("SNR", "SINR"), "did you mean 'SINR'? Known: time, SINR, note"),
        ("Title\n" + EUROPEAN.replace("SNR", "CQI"), "Known: time, CQI, note"),
        (CLEAN.replace("note", "SNR"), "columns 2 and 3"),
        ("time,SNR\n", "no rows"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(3) + b"old workbook" * 9, "not text"),
        (b"PK\x03\x04 cut short", "not an .xlsx"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, content, message):
    with pytest.raises(LogError, match=rf"log\.csv.*{re.escape(message)}"):
        read(tmp_path, content)


def test_thousands_marks(tmp_path):
    twofold = "t;SNR\n0;1,250\n1;7\n"
    assert read(tmp_path, twofold)[0].tolist() == [1.25, 7]
    with pytest.raises(LogError, match=r"row 2.*--decimal"):
        read(tmp_path, twofold, unit="linear")
    assert read(tmp_path, twofold, unit="linear", decimal=".")[0].tolist() == [1250, 7]
    assert read(tmp_path, twofold + "2;1,000.5\n", unit="linear")[0].tolist() == [1250, 7, 1000.5]


def test_own_missing_values_and_code_pages(tmp_path):
    content = "t,ОСШ\n0,1\n1,-999.0\n2,нет\n".encode("cp1251")
    values, _ = read(tmp_path, content, "осш", encoding="cp1251", missing=["-999", "нет"])
    np.testing.assert_array_equal(values, [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("ue,SNR\nZoë,1\nZoë,2\n".encode() + "Zoë,3\n".encode("cp1252"), ["Zoë"]),
        (b"ue,SNR\n\x81,1\n\x81,2\n\x8d,1\n\x8d,2\n", ["\x81", "\x8d"]),
    ],
)
def test_a_guessed_code_page_neither_splits_nor_merges_users(tmp_path, content, names):
    (tmp_path / "log.csv").write_bytes(content)
    fitted = fit(tmp_path / "log.csv", "SNR", user_column="ue", edges=[0], budget=1)
    assert [user.name for user in fitted.users] == names
    assert "--encoding" in str(fitted)


def test_the_size_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(513 * 2**20)
    with pytest.raises(LogError, match="512 MiB"):
        fit(tmp_path / "big.csv", "SNR", edges=[0], budget=1)
