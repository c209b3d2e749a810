"""Series of matrices, tables of demands, and demands kept exactly."""

from itertools import permutations
from pathlib import Path

import pytest

from mpathd.config.errors import UserError
from mpathd.importer.convert import Options, convert

LINE = Path(__file__).parent / "topologies/line.graph"
LISTED = "from,to,rate\na,c,1.5\nc,b,0.25\n"


@pytest.fixture
def load(tmp_path):
    def load(*contents, **options):
        paths = [tmp_path / f"matrix{n}" for n in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return convert([LINE, *paths], Options(**options)).scenario

    return load


def rates(scenario):
    return {flow.source + flow.to: flow.rates or flow.rate for flow in scenario.flows}


@pytest.mark.parametrize(
    "content",
    [
        LISTED,
        LISTED.replace("\n", "\r\n").encode("utf-16"),
        LISTED.replace(",", "\t").encode("utf-8-sig"),
        LISTED.replace(",", "  ").replace("\n", "\r"),
        "Monday\nSource;Destination;Demand (kbit/s)\na;c;1500,0\n;;\nc;b;250\n",
        "rate,src,dst\n1.5 Mbps,0,2\n250kbit,2,1\n",
        ",a,b,c\na,,0,1.5\nb,0,,0\nc,0,0.25,\n",
        "kbit/s;a;b;c\na;0;0;1500\nb;0;0;0\nc;0;250;0\n",
        "  a b c\na 0 0 1.5\nb 0 0 0\nc 0 0.25 0\n",
        "src,dst,mbps\nA,C,1.5\nc,b,0.25\nTotal,,1.75\n",
        "from to rate kbit/s\na c 1500\nc b 0.25 Mbit\n",
        "from,to,rate\n,,kbit/s\na,c,1500\nc,b,250\n",
        "from,to,rate,unit\na,c,0.0015,Gbit/s\nc,b,250,kbit/s\n",
        "from;to;rate_kbps\na;c;1.500\nc;b;250,0\n",
        ",A,B,C\na,,,1.5\nb,,,\nc,-,0.25,\n",
        ",a,b,c,remark\na,0,0,1.5,busy\nb,0,0,0,\nc,0,0.25,0,\n",
        "Traffic from source to target\n,a,b,c\na,0,0,1.5\nb,0,0,0\nc,0,0.25,0\n",
        "kB/s,a,b,c\na,0,0,187.5\nb,0,0,0\nc,0,31.25,0\n",
        "to \\ from (kbps),a,b,c\na,0,0,0\nb,0,0,250\nc,1500,0,0\n",
        "from/to,a,b,c\n,kbps,kbps,kbps\na,0,0,1500\nb,0,0,0\nc,0,250,0\n",
        ",a,b,c,Total\na,0,0,1.5,1.5\nb,0,0,0,0\nc,0,0.25,0,0.25\nTotal,0,0.25,1.5,1.75\n",
    ],
)
def test_every_spelling_of_a_table_reads_alike(load, content):
    assert rates(load(content, exact=True)) == {"ac": 1.5e6, "cb": 0.25e6}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LISTED + "a,x,1\n", "line 4: the network has no node 'x'"),
        (LISTED + "a,b\n", "line 4: `rate` is missing"),
        (LISTED + "a,b,-1\n", "line 4: the rate '-1' is negative"),
        (LISTED + "a,b,1,5\n", "line 4: has 4 values"),
        (LISTED + "a,b,nan\n", "line 4: the rate 'nan' is not a number"),
        ("from,to,rate (MB)\na,b,1\n", "line 1: the unit 'MB' of `rate` is unknown"),
        (",a,b,c\na,0,1\n", "line 2: has 2 rates, and the header 3 nodes"),
        (",a,b,c\na,0,1,1\nb,1,0,1\n", "line 3: there is no row for 'c'"),
        (",a,b\na,0,1\nb,1,0\na,0,2\n", "line 4: 'a' has a second row"),
        (',x,y\nx,0,1\ny,"1,0,5\n', "line 1: the network has no node 'x'"),
        ("to,a,b\na,0,1\nb,1,0\n", "line 1: the corner 'to' leaves the direction open"),
        ("GB,a,b\na,0,1\nb,1,0\n", "line 1: the corner 'GB' has no unit of rate"),
        ("from,to,rate,unit\na,b,1,pps\n", "line 2: the column 'unit' has the unknown unit"),
        ("from;to;rate\na;b;2.000\n", "line 2: '2.000' can be read in two ways"),
        ("slot,from,to,rate\n1,a,b,1\n2,a,b,2\n", "line 3: repeats .* the column 'slot'"),
        ("t,from,to,rate\n" + "0:00,a,b,1\n9:00,a,b,2\n" * 2, "line 4: repeats .* `date`"),
        ("t,from,to,rate\n1/2/24,a,b,1\n2/1/24,a,b,2\n", "line 2: the date .* in two ways"),
        ("t,from,to,rate\ny,a,b,1\nx,a,c,1\ny,a,c,1\n", "line 4: 'y' may be before or after"),
        ("a,b,c\n0,1,2\n1,0,3\n2,4,0\n", "line 1: no row begins with 'a'"),
        (",a,b,x\na,0,1,\nb,1,0,2\n", "line 1: the network has no node 'x'"),
        (",a,b\nx,0,1\nb,1,0\n", "line 2: the network has no node 'x'"),
        ("to,rate\nb,1\nb,2\n", "line 1: the header 'to,rate' has no column `from`"),
        ("a,b,1\na,c,2\n", "line 1: 'a,b,1' is not a header"),
        ("1 2\n3 4\n", "line 1: '1 2' is not a header that names `from`, `to` and `rate`"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(load, text, message):
    with pytest.raises(UserError, match=f"matrix0: {message}"):
        load(text)


def test_files_are_summed_unless_they_are_a_series(load):
    files = LISTED, "DEMANDS 0\n", "DEMANDS 1\nd 0 2 500\n"
    assert rates(load(files[0], files[2], exact=True)) == {"ac": 2e6, "cb": 0.25e6}
    series = load(*files, series=True, exact=True)
    assert (series.duration, rates(series)) == (3, {"ac": [1.5e6, 0, 0.5e6], "cb": [0.25e6, 0, 0]})


def test_a_column_of_times_makes_a_series_and_one_factor_scales_it(load):
    series = load("time,from,to,rate\n00:00,a,b,1\n00:05,a,b,3\n", load=0.5, scale=1)
    assert rates(series) == {"ab": [10e6, 30e6]}


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", ["2", "9", "10"]),
        ("time", ["00:05", "06:00", "11:00"]),
        ("date", ["31/01/2024", "01/02/2024", "02/02/2024"]),
        ("date", ["1/31/2024 9:00 PM", "2/1/2024 9:00 AM", "2/1/2024 1:00 PM"]),
        ("day", ["9 Dec 2023", "10 Dec 2023", "1 Jan 2024"]),
        ("date,time", ["2024-03-01,12:00", "2024-03-02,00:00", "2024-03-02,12:00"]),
        ("day,time", ["Sun,2024-03-03 12:00", "Mon,2024-03-04 00:00", "Sun,2024-03-10 12:00"]),
        ("timestamp", ["20040301-2355", "20040302-0000", "20040302-0005"]),
    ],
)
def test_a_series_follows_its_times_in_any_order_of_rows(load, heading, times):
    rows = [f"{time},a,c,{n}\n" for n, time in enumerate(times, 1)] + [f"{times[1]},a,b,7\n"]
    for order in permutations(rows):
        series = load(f"{heading},from,to,rate\n" + "".join(order), exact=True)
        assert rates(series) == {"ac": [1e6, 2e6, 3e6], "ab": [0, 7e6, 0]}


@pytest.mark.parametrize("times", ["23:55 00:00 00:05", "22 23 0", "night day evening"])
def test_midnight_and_words_keep_the_order_given(load, times):
    rows = "".join(f"{time},a,c,{n}\n" for n, time in enumerate(times.split(), 1))
    assert rates(load("time,from,to,rate\n" + rows, exact=True)) == {"ac": [1e6, 2e6, 3e6]}


def test_exact_keeps_the_tiny_and_the_excessive(load):
    text = "from,to,rate\na,c,123.456789\nc,b,0.000012\n"
    exact = load(text, exact=True)
    assert rates(exact) == {"ac": 123_456_789, "cb": [12]}
    assert [link.capacity for link in exact.links] == [40e6, 30e6]
    assert rates(load(text, exact=True, scale=0.1)) == {"ac": 12_345_678.9, "cb": [1.2]}
