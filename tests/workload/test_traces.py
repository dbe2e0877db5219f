import bz2
import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from qgym.base import limits

# The third job arrives on the next day, and the last in the next month.
TIMES = [0.0, 1.5, 36_000.0, 36_000.0, 1_500_000.25]
SIZES = [2.5, 1200.0, 0.125, 0.0, 7.0]
START = datetime(2024, 2, 20, 15, 4, 5)
MOMENTS = [START + timedelta(seconds=t) for t in TIMES]
CLEAN = "time,size\n" + "".join(f"{t},{s}\n" for t, s in zip(TIMES, SIZES, strict=True))


def table(times, sizes=SIZES, header="time,size", separator=","):
    return "\n".join([header, *(f"{t}{separator}{s}" for t, s in zip(times, sizes, strict=True))])


def assert_clean(trace, skipped=0):
    np.testing.assert_allclose(trace.times, TIMES, rtol=1e-12, atol=1e-6)
    np.testing.assert_allclose(trace.sizes, SIZES, atol=1e-6)
    assert trace.skipped == skipped


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").rstrip(),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200,", "1.200,"),
        CLEAN.replace("1200.0", '"1,200.0"'),
        CLEAN.replace("time,size", " TIME ,Size"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", "\n,\n"),
        CLEAN.replace("\n", ",\n").replace("size,", "size"),
        CLEAN.replace("1.5,", "time,size\n1.5,"),
        "Jobs in February, by size\n\n" + CLEAN + "# exported today\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        *(CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
        ("Größen\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        bz2.compress(CLEAN.encode()),
        table(TIMES[::-1], SIZES[::-1]),
        table([TIMES[i] for i in (2, 4, 0, 3, 1)], [SIZES[i] for i in (2, 4, 0, 3, 1)]),
    ],
    ids=lambda content: ascii(content)[:30],
)
def test_ways_of_saving_a_table_give_the_same_jobs(load, content):
    assert_clean(load(content))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f0",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%Y-%m-%d %H:%M:%S,%f UTC",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%a, %d %b %Y %H:%M:%S.%f GMT",
        "%a %b %d %H:%M:%S.%f %Y",
        "%B %d, %Y at %I:%M:%S.%f%p",
        "[%d/%b/%Y:%H:%M:%S.%f -0700]",
    ],
)
def test_spellings_of_a_timestamp(load, spelling):
    assert_clean(load(table([f'"{moment.strftime(spelling)}"' for moment in MOMENTS])))


def test_other_ways_of_giving_times_and_sizes(load):
    nanoseconds = [1_700_000_000 * 10**9 + int(t * 1e9) for t in TIMES]
    assert_clean(load(table(nanoseconds), time_unit="ns"))
    assert_clean(load(table([9.0, *np.diff(TIMES)]), gaps=True))
    split = [moment.strftime("%d/%m/%Y,%H:%M:%S.%f") for moment in MOMENTS]
    assert_clean(load(table(split, header="day,clock,size"), time=["day", "clock"]))
    ends = [moment + timedelta(seconds=s) for moment, s in zip(MOMENTS, SIZES, strict=True)]
    assert_clean(load(table(MOMENTS, ends, "from,to"), time="from", size=["from", "to"]))
    assert_clean(load(table(TIMES, [timedelta(seconds=s) for s in SIZES])))
    assert_clean(load(CLEAN.partition("\n")[2], time=1, size=2))
    compact = [moment.strftime("%Y%j-%H%M%S.%f") for moment in MOMENTS]
    assert_clean(load(table(compact), time_format="%Y%j-%H%M%S.%f"))


def test_offsets_that_change_with_summer_time_are_applied(load):
    moments = ["31/03/2024 01:59:00 +01:00", "31/03/2024 03:01:00 +02:00"]
    assert load(table(moments, [1, 1])).times.tolist() == [0, 120]


def test_other_formats_give_the_same_jobs(load, tmp_path):
    frame = pd.DataFrame({"note": "a", "Time": MOMENTS, "size": SIZES})
    assert_clean(load(frame.to_parquet(), "log.parquet"))
    assert_clean(load(gzip.compress(frame.to_parquet()), "log.parquet.gz"))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["jobs"]}).to_excel(book, sheet_name="cover")
        frame.to_excel(book, sheet_name="jobs", startrow=2)
    assert_clean(load((tmp_path / "book.xlsx").read_bytes(), "log.xlsx"))

    records = [{"time": t, "size": s, "ids": [1]} for t, s in zip(TIMES, SIZES, strict=True)]
    lines = "\n".join(map(json.dumps, records))
    assert_clean(load(lines, "log.jsonl"))
    assert_clean(load(lines.encode("utf-16"), "utf16.jsonl"))
    assert_clean(load(lines + '\n{"time": 3, "size": "N/A"}\n{"time": 4}', "holes.jsonl"), 2)
    assert_clean(load(json.dumps(records, indent=1), "log.json"))
    nested = "\n".join(json.dumps({"job": record}) for record in records)
    assert_clean(load(nested, "nested.jsonl", time="job.time", size="job.size"))

    jobs = [*zip(TIMES, SIZES, strict=True), (2e6, -1)]
    swf = "; MaxJobs: 99\n" + "".join(f" 1 {t} -1 {s}" + " -1" * 14 + "\n" for t, s in jobs)
    assert_clean(load(gzip.compress(swf.encode()), "log.swf.gz"), 1)
    assert_clean(load(swf, "log.txt", time=2, size=4), 1)


def test_rows_with_missing_values_are_skipped_and_counted(load):
    assert_clean(load(CLEAN + "5,NA\n,3\n6,null\n7,-\n8\n"), 5)
    assert_clean(load(CLEAN + "5,-1\n6,oops\n", missing=[-1, "OOPS"]), 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN + "5,big\n", {}, "row 7, column 'size': 'big' is not a number"),
        ("title\n\n" + CLEAN + "\n5,-1\n", {}, "row 10, column 'size': '-1' is negative"),
        (CLEAN + "5,inf\n", {}, "row 7.*not a finite number"),
        (CLEAN + "5,0x10\n", {}, "row 7.*not a number"),
        (CLEAN + "Total,1209\n", {}, "row 7, column 'time'"),
        (CLEAN + "5,1,5\n", {}, "row 7 has 3 fields"),
        ("time;size\n1;1,234\n2;5\n", {}, "row 2.*set trace.decimal"),
        ("time;size\n1;1.234\n2;5\n", {}, "row 2.*set trace.decimal"),
        ("time;size\n1;1,5\n2;2,5\n3;1.5\n", {}, "row 4.*another decimal mark"),
        (table(["01/02/2024 10:00", "02/02/2024 10:00"], [1, 1]), {}, "trace.day_first"),
        (table(["2024-02-28 10:00", "2024-02-30 10:00"], [1, 1]), {}, "row 3.*not a time"),
        (table(["23:59:00", "00:01:00"], [1, 1]), {}, "row 3.*next day"),
        (table(["1 May 2024 1:00 CET", "2 May 2024 1:00 CEST"], [1, 1]), {}, "no UTC offset"),
        (table([1700000000000, 1700000000001], [1, 1]), {}, "trace.time_unit"),
        (table([45332.6, 45333.1], [1, 1]), {}, "spreadsheet's count of days"),
        (table([1, "NA", 2], [1, 1, 1]), {"gaps": True}, "row 3.*missing gap"),
        (table([1, 5], [2, 4], header="a,b"), {"time": "a", "size": ["a", "b"]}, "row 3.*before"),
        (CLEAN, {"size": "sise"}, "did you mean 'size'"),
        ("a,b\n1,2\n", {}, r"set trace.time to one of the columns \['a', 'b'\]"),
        ("time,size,Size \n1,2,3\n", {"size": "SIZE"}, "could each be the size"),
        ('{"time": 1, "size": 2}\n{"time": 2,\n', {}, "row 2 is not valid JSON"),
        (gzip.compress(CLEAN.encode() * 99, mtime=0)[:-20], {}, "damaged or cut short"),
        (b"PAR1 and nothing else", {}, "damaged or cut short"),
        (bytes(range(256)), {}, "is not text"),
        ("", {}, "holds no data"),
        ("time,size\n", {}, "none of its 0 rows"),
        ("time,size\n1,1\n1,2\n", {}, "two different times"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_is_wrong_or_ambiguous_is_named(load, content, options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        load(content, **options)
    assert "log.csv" in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_an_option_settles_each_ambiguity(load):
    assert load("time;size\n1;1.234\n2;5\n", decimal=",").sizes.tolist() == [1234, 5]
    assert load("time;size\n1;1.234\n2;5\n", decimal=".").sizes.tolist() == [1.234, 5]
    dates = table(["01/02/2024 10:00", "02/02/2024 10:00"], [1, 1])
    assert load(dates, day_first=True).times[1] == 86_400
    assert load(dates, day_first=False).times[1] == 31 * 86_400
    russian = CLEAN.replace("size", "размер").encode("cp1251")
    assert_clean(load(russian, size="размер", encoding="cp1251"))


def test_the_parts_share_out_the_jobs_and_start_at_zero(load):
    train, test = (load(CLEAN, part=part, split=0.4) for part in ("train", "test"))
    assert [*train.sizes, *test.sizes] == SIZES
    assert test.times.tolist() == [0, 0, 1_464_000.25]


def test_a_changed_file_is_read_again(load):
    assert len(load(CLEAN).times) + 1 == len(load(CLEAN + "9,9\n").times)


def test_too_long_a_trace_is_refused(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACE_ROWS", 1000)
    rows = table(range(5000), [1] * 5000).encode()
    for content in (rows, gzip.compress(rows)):
        with pytest.raises(ValueError, match="more rows than the limit"):
            load(content)
