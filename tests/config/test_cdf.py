"""Files of transfer sizes, as people save them."""

import pytest

import mpathd
from mpathd.config.cdf import read_cdf

POINTS = [(1500, 0.25), (20_000, 0.5), (3_000_000, 1.0)]
PLAIN = "1500 0.25\n20000 0.5\n3000000 1\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r").replace(" ", "\t").encode("utf-8-sig"),
        "# tailles mesurées\n".encode("cp1252") + PLAIN.encode(),
        "1500 25\n2e4 50\n3e6 100",
        "1.5 kB,25%\n20kB,50 %\n3MB,100%\n",
        "Web search\n\nsize (kB);CDF\n1,5;0,25\n20;0,5\n;\n3000;1\n",
        "sep=;\n1500;0,25\n20000;0,5\n3000000;1\n",
        '"","cumulative probability","size_bytes"\n0,0.25,1500\n1,0.5,20000\n2,1,3000000\n',
        "size;cdf\n1.500;0,25\n20.000;0,5\n3.000.000;1\n",
        "size\tcdf\n1 500\t25\n20'000\t50\n3,000,000\t100\n",
        "size,unit,cdf\n3,MB,1\n20,kB,0.5\n1500,B,0.25\n",
        "size,cdf\nkB,%\n1.5,25\n20,50\n3000,100\n",
        "# bytes cdf\n1.5e+03 2.5e-01\n2.0e+04 5.0e-01\n3.0e+06 1.0e+00\n",
    ],
)
def test_every_spelling_reads_alike(tmp_path, content):
    (path := tmp_path / "sizes").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    assert read_cdf(path) == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: the table has no rows"),
        ("10 0.5\n5 1\n", "line 2: the size 5B is below"),
        ("10 0.5\n\n20 0.2\n30 1\n", "line 3: the probability falls"),
        ("10 0.5\n20 0.9\n", "line 2: the last probability is 0.9"),
        ("10,0.5\n20\n", "line 2: `cdf` is missing"),
        ("6 1 0.15\n", "line 1: has 3 value"),
        ("10,0.5\n20,#N/A\n", "line 2: the cdf '#N/A' is not a number"),
        ("size (packets),cdf\n1,1\n", "line 1: the unit 'packets' of `size` is unknown"),
        ("size (kb),cdf\n1,1\n", "line 1: the unit 'kb' of `size` is unknown"),
        ("1,500;1\n", "line 1: '1,500' can be read in two ways"),
        ("1.500;1\n", "line 1: '1.500' can be read in two ways; write 1500 .* or else 1.5000"),
        ("0 1\n", "line 1: every size is 0"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "sizes").write_text(text)
    with pytest.raises(mpathd.UserError, match=f"sizes: {message}"):
        read_cdf(path)


def test_a_result_holds_the_points_and_needs_no_file(tmp_path):
    (tmp_path / "sizes.txt").write_text(PLAIN)
    (tmp_path / "s.toml").write_text(
        'name = "s"\nduration = "1s"\nlink = [{ends = ["a", "b"]}]\n'
        'workload = [{name = "w", arrivals = 3, cdf = "sizes.txt"}]'
    )
    [workload] = mpathd.simulate(tmp_path / "s.toml")["scenario"]["workload"]
    assert workload["cdf"] == [["1.5kB", 0.25], ["20kB", 0.5], ["3MB", 1.0]]
