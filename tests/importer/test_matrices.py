"""Series of matrices, tables of demands, and demands kept exactly."""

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
        (LISTED + "a,b,nan\n", "line 4: 'nan' is not a rate"),
        ("from,to,rate (MB)\na,b,1\n", "line 1: the unit 'MB' is unknown"),
        (",a,b,c\na,0,1\n", "line 2: has 2 rates, and the header 3 nodes"),
        (",a,b,c\na,0,1,1\nb,1,0,1\n", "line 3: there is no row for 'c'"),
        ("1 2\n3 4\n", "line 1: '1 2' does not begin"),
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


def test_exact_keeps_the_tiny_and_the_excessive(load):
    text = "from,to,rate\na,c,123.456789\nc,b,0.000012\n"
    exact = load(text, exact=True)
    assert rates(exact) == {"ac": 123_456_789, "cb": [12]}
    assert [link.capacity for link in exact.links] == [40e6, 30e6]
    assert rates(load(text, exact=True, scale=0.1)) == {"ac": 12_345_678.9, "cb": [1.2]}
