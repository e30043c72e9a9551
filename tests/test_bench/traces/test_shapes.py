"""Any saved form of a table gives its counts, and any bytes give a result or a `LogError`."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from aocsi_bench import LogError, fit
from aocsi_bench.traces.tables import unpacking
from conftest import SAMPLES, run_python

SEEDED = {"derandomize": True, "deadline": None, "suppress_health_check": list(HealthCheck)}


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        part = tarfile.TarInfo("log")
        part.size = len(data)
        archive.addfile(part, io.BytesIO(data))
    return buffer.getvalue()


PACKINGS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda d: zipped({"a": d}), tarred]


@st.composite
def tables(draw):
    """Two users' rows, with gaps, missing values, duplicates and disorder, and their counts."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, expected = [], {}
    for user in (7, 12):
        slots = np.cumsum(np.where(np.arange(40) % 9 == 8, rng.integers(2, 900, 40), 1))
        values = np.where(rng.random(40) < 0.1, np.nan, rng.integers(-40, 80, 40) / 4)
        counts = expected[str(user)] = [[0, 0], [0, 0]]
        for k in range(39):
            if slots[k + 1] == slots[k] + 1 and not np.isnan(values[k : k + 2]).any():
                counts[int(values[k] >= 0)][int(values[k + 1] >= 0)] += 1
        rows += [(slot / 100, user, value) for slot, value in zip(slots, values, strict=True)]
    table = pd.DataFrame(rows, columns=["time", "ue", "SNR"])
    table = pd.concat([table, table.sample(draw(st.sampled_from([0, 30])), random_state=0)])
    order = draw(st.sampled_from([["time"], ["ue", "time"], ["SNR"]]))
    return table.sort_values(order, ascending=draw(st.booleans())), expected


def assert_counts(source, expected, column="SNR", user_column="ue", **options):
    fitted = fit(source, column, user_column=user_column, edges=[0], budget=1, **options)
    assert {user.name: user.counts.tolist() for user in fitted.users} == expected


@settings(max_examples=200, **SEEDED)
@given(tables(), st.data())
def test_any_text_gives_the_same_counts(tmp_path, drawn, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    table, expected = drawn
    names = data.draw(st.permutations(list(table)))
    mark, header = one_of(",", ";", "\t", "|", ", ", " ", "    "), one_of("", "% ", "#", None)
    decimal = one_of(".", ",") if mark in ";\t|" else "."
    absent = one_of("NaN", "-", "-999", "2147483647")
    lines = [
        mark.join(absent if cell != cell else str(cell).replace(".", decimal) for cell in row)
        for row in table[names].itertuples(index=False)
    ]
    lines.insert(one_of(0, 5, 80), one_of("", '# a note, "half quoted', "% SNR", "// 1,2,3"))
    lines = [*one_of([], ["Drive 7"], ["# by car", ""]), *lines, *one_of([], ["#eof"], ["Done."])]
    if header is not None:
        at = 1 if lines[0] == "Drive 7" else 0
        lines.insert(at, header + mark.join(names))
    text = one_of("\n", "\r\n").join(lines) + one_of("", "\n")
    (tmp_path / "log").write_bytes(one_of(*PACKINGS)(text.encode(one_of("utf-8", "utf-16"))))
    numbers = {"column": "SNR", "user_column": "ue", "time_column": "time"}
    numbers = {option: names.index(name) + 1 for option, name in numbers.items()}
    assert_counts(tmp_path / "log", expected, **(numbers if header is None else {}))


@pytest.mark.parametrize("form", ["frame", "array", "xlsx", "parquet", "npy", "records", "mat"])
@settings(max_examples=8, **SEEDED)
@given(drawn=tables(), pack=st.sampled_from(PACKINGS))
def test_any_typed_form_gives_the_same_counts(tmp_path, form, drawn, pack):
    (table, expected), buffer = drawn, io.BytesIO()
    options = {"column": 3, "user_column": 2, "time_column": 1} if form in ("array", "npy") else {}
    if form == "parquet":
        pytest.importorskip("pyarrow")
    source = {
        "frame": lambda: table.set_index(pd.to_datetime(table.pop("time"), unit="s")),
        "array": table.to_numpy,
        "xlsx": lambda: table.to_excel(buffer, index=False, startrow=2),
        "parquet": lambda: table.astype({"SNR": "float32", "ue": str}).to_parquet(buffer),
        "npy": lambda: np.save(buffer, table.to_numpy()),
        "records": lambda: np.save(buffer, table.to_records(index=False)),
        "mat": lambda: savemat(buffer, table.to_dict("list") | {"fc": 3.5e9, "by": "me"}),
    }[form]()
    (tmp_path / "log").write_bytes(pack(buffer.getvalue()))
    assert_counts(tmp_path / "log" if source is None else source, expected, **options)


def test_folders_archives_and_patterns(tmp_path):
    text = b"t,ch1,ch2,x\n0,1,-1,0\n1,1,1,0\n2,-1,1,0\n"
    files = {"ue10.csv": text, "ue2.csv.gz": gzip.compress(text), "notes.txt": b"a,b\n1,2\n"}
    (tmp_path / "logs").mkdir()
    for name, data in (files | {".hidden": text, "README": text}).items():
        (tmp_path / "logs" / name).write_bytes(data)
    (tmp_path / "logs.zip").write_bytes(zipped(files))
    counts = {"ch1": [[0, 0], [1, 1]], "ch2": [[0, 1], [0, 1]]}
    expected = [(f"{f}: {c}", counts[c]) for f in ("ue2.csv.gz", "ue10.csv") for c in counts]
    for source in ("logs", "logs.zip"):
        fitted = fit(tmp_path / source, "ch*", edges=[0], budget=1)
        assert [(user.name, user.counts.tolist()) for user in fitted.users] == expected
        assert "notes.txt" in str(fitted)
    assert len(fit(tmp_path / "logs/ue10.csv", "*", edges=[0], budget=1).users) == 3
    savemat(tmp_path / "x.mat", {"snr": [[1, 1, -1], [-1, 1, 1]]})
    users = fit(tmp_path / "x.mat", "snr", edges=[0], budget=1).users
    assert [user.counts.tolist() for user in users] == list(counts.values())


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Time (s)   SINR (dB)\n--------   ---------\n  0   1\n  1  -1\n  2   1\n", "SINR (dB)"),
        ("local time   my snr\n2021-03-01 10:00:00  1\n2021-03-01 10:00:01  -1\n"
         "2021-03-01 10:00:02  1", "my snr"),
        ("t,SNR\n0,1\n1,-1\nt,SNR\n#1,9\n2,1\nAverage,0.33\n3 rows\n", "SNR"),
        ("name,SNR\n#1,1\n#1,-1\n# a remark\n#1,1\n", "SNR"),
        ("t,1,2\n0,1,5\n1,-1,5\n2,1,5\n", "1"),
        ("0,1,2\n5,1,5\n5,-1,5\n5,1,5\n", "1"),
        ("101,102\n1,5\n-1,5\n1,5\n", "101"),
        ("1\n-1\n1\n", "1"),
        pytest.param("t,SNR\n" + "\r" * 300_000 + "0,1\n1,-1\n2,1", "SNR", id="empty rows"),
    ],
)  # fmt: skip
def test_odd_layouts(tmp_path, text, column):
    (tmp_path / "log").write_text(text)
    (user,) = fit(tmp_path / "log", column, edges=[0], budget=1).users
    assert (user.rows, user.counts.tolist()) == (3, [[0, 1], [1, 0]])


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "log.npy", np.array([1, 2, Path()], object))
    with pytest.raises(LogError, match="pickle"):
        fit(tmp_path / "log.npy", 1, edges=[0], budget=1)


def test_the_size_limit_holds_for_every_packing(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_LOG_BYTES", 2**16)
    text, values = b"SNR\n" + b"1\n" * 20_000, {"SNR": np.ones(20_000)}
    savemat(mat := io.BytesIO(), values, do_compression=True)
    forms = [pack(text * 2) for pack in PACKINGS[1:]] + [mat.getvalue()]
    forms.append(zipped(dict.fromkeys("ab", gzip.compress(text))))
    with suppress(ImportError):
        forms.append(pd.DataFrame(values).to_parquet())
    for data in forms:
        assert len(data) < 2**12
        (tmp_path / "log").write_bytes(data)
        with pytest.raises(LogError, match="limit"):
            fit(tmp_path / "log", "SNR", edges=[0], budget=1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's memory limit")
def test_too_large_a_file_is_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress(b"1\n" * 2**22) * 512)  # 4 GiB
    script = """
import resource, sys
from aocsi_bench import LogError, fit
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**26,) * 2)
try:
    fit(sys.argv[1], 1, edges=[0], budget=1)
except LogError as error:
    print(error)
"""
    assert "512 MiB" in run_python("-c", script, tmp_path / "log.gz")


PIECES = [
    "SNR",
    "time",
    "ue",
    "date",
    *',;\t| \n\n\n\r"#%-.:0159eé\0',
    "NA",
    "dB",
    "1e999",
    "1e-320",
]
PIECES += ["2021-03-01 ", "10:00:00", "255", "ms", "\n1,2,3\n", "9" * 400, "²", "٣"]
SAMPLE_FILES = [path.read_bytes() for path in sorted((SAMPLES / "logs").iterdir())]


@st.composite
def damaged_files(draw):
    noise = st.lists(st.sampled_from(PIECES), max_size=30).map(lambda own: "".join(own).encode())
    data = draw(st.sampled_from([b"", b"time,ue,SNR\n", *SAMPLE_FILES]))
    for pack in (draw(st.sampled_from([bytes] * 20 + PACKINGS)), bytes):
        for _ in range(draw(st.integers(0, 2))):
            start = draw(st.integers(0, len(data)))
            end = start + draw(st.sampled_from([0, 1, 9, 9999]))
            data = data[:start] + draw(noise | st.binary(max_size=3)) + data[end:]
        data = pack(data)
    return data


@pytest.mark.filterwarnings("error")
@settings(max_examples=500, **SEEDED)
@given(
    damaged_files(),
    st.sampled_from(["SNR", "SNR", "*s*", 2, ()]),
    st.sampled_from([{}, {"user_column": 2}, {"slot": "2s"}, {"replay": True, "aligned": True}]),
)
def test_any_bytes_give_a_result_or_a_log_error(tmp_path, data, column, options):
    (tmp_path / "log").write_bytes(data)
    with suppress(LogError):
        fitted = fit(tmp_path / "log", column, edges=[0], budget=1, **options)
        assert all(0 < user.counts.sum() < user.rows - user.missing for user in fitted.users)
