"""Reading traces, in both formats and as other programs save them."""

import pytest

import mpathd
from mpathd.config import trace_csv, traces
from mpathd.config.errors import UserError
from mpathd.config.traces import MAX_TRACE_BYTES, read_trace, shipped_traces
from mpathd.experiment.variants import variant

CLEAN = "0,20,5\n0.5,2.5,30\n2,0,5\n"
STEPS = [(0.5, 20e6, 0.005), (2.0, 2.5e6, 0.03), (3.5, 0.0, 0.005)]


@pytest.fixture
def read(tmp_path):
    def steps(content):
        file = tmp_path / "lte.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        trace = read_trace(file)
        return list(zip(trace.ends, trace.rates, trace.delays, strict=True))

    return steps


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "# time, rate and so on\n\ntime,rate,delay\n" + CLEAN + ",,\n",
        'Drive 2, north\n\n"Time (s)","Rate [Mbit/s]","Delay (ms)"\n' + CLEAN,
        "# time_ms,rate_kbps,delay_us\n0,20000,5e3\n500,2500,3e4\n2000,0,5e3",
        "delay,cell,rate,time\n5,a,20,0\n30,b,2.5,0.5\n5,,0,2\n",
        "0s, 20Mbit, 5ms\n500 ms, 2500 kbps, 0.03s\n2 sec, 0, 5 msec\n",
        "0 s 20 Mbit 5 ms\n500 ms 2.5 Mb/s 30 ms\n2 s 0 Mbit 5 ms\n",
        "1700000000.1,20,5\n1700000000.6,2.5,30\n1700000002.1,0,5\n",
        "1700000000100,20,5\n1700000000600,2.5,30\n1700000002100,0,5\n",
        "seconds,down_mbps,one-way delay (ms)\n" + CLEAN,
        "time,rate,delay\nms,kbit/s,s\n0,20000,0.005\n500,2500,0.03\n2000,0,0.005\n",
        "time,rate,unit,delay\n0,2.5,MB/s,5\n0.5,2500,kbit/s,30\n2,0,,5\n",
        "time;rate (kbit/s);delay\n0;20.000;5\n0,5;2.500;30\n2;0;5\n",
        'time,rate (kbit/s),delay\n0,"20,000",5\n0.5,"2,500",30\n2,0,5\n',
        "2,0,5\n0.5,2.5,30\n0,20,5\n",
        "23:59:59,20,5\n23:59:59.5,2.5,30\n00:00:01,0,5\n",
        "2024-02-29 23:59:59 20 5\n2024-02-29 23:59:59.5 2.5 30\n2024-03-01 00:00:01 0 5\n",
        "2024-03-31T01:59:59+01:00,20,5\n2024-03-31T00:59:59.5Z,2.5,30\n"
        "2024-03-31T03:00:01+02:00,0,5\n",
        "date (dd/mm/yy),time,rate,delay\n1/2/24,11:59:59 PM,20,5\n1/2/24,11:59:59.5 PM,2.5,30\n"
        "2/2/24,12:00:01 AM,0,5\n",
        "date,seconds,rate,delay\n" + "".join(f"1/2/24,{x}\n" for x in CLEAN.split()),
        'time,rate,delay,note\n0,20,5,"#1, and\nmore"\n0.5,2.5,30\n2,0,5\nTotal,22.5,40\n',
        "time,rate,delay\n0,20,5\ntime,rate,delay\n0.5,2.5,30\n2,0,5\n",
        "time rate delay cell\n0 20 Mbit 5\n500 ms 2.5 30 x\n2 0 5 7\n",
        "# time_ms,rate,delay,note\n0,20,5\n500,2.5,30\n2000,0,5,x\n",
        "# the rate over time\n" + CLEAN,
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == STEPS


def test_an_ignored_column_is_named(read, caplog):
    assert read("time,loss,rate,rtt\n0,0.1,8,40\n") == [(1.0, 8e6, 0.0)]
    assert caplog.messages == ["warning: 'lte.csv': ignored column(s): 'loss', 'rtt'"]


def test_one_row_is_a_steady_link(read):
    assert read("0,8") == [(1.0, 8e6, 0.0)]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_mahimahi_lines_count_in_the_millisecond_that_they_end(read, encoding):
    steps = read("# lte\r\n0\r\n1\r\n1\r\n\r\n4\r\n5".encode(encoding))
    assert steps == [(0.001, 24e6, 0), (0.003, 0, 0), (0.004, 12e6, 0), (0.005, 24e6, 0)]


@pytest.mark.parametrize(
    "content, complaint",
    [
        ("", "line 1: the table has no rows"),
        ("time,rate\n", "line 1: the table has no rows"),
        ("1\n1\n5\n3\n", "line 4: 3 comes after 5"),
        ("1\n2.5\n", "line 2: '2.5' is not a whole number"),
        ("0\n0\n", "line 2: the last time"),
        ("1700000000000\n", "line 1: .* over a year"),
        ("0,5\n\n0,6\n", "line 3: the time '0' is not after '0'"),
        ("0,5\n1\n", "line 2: `rate` is missing"),
        ("0,5\n1,2,5\n", "line 2: has 3 values"),
        ("0,5\n1,-2\n", "line 2: the rate '-2' is negative"),
        ("0,5\n1,nan\n", "line 2: the rate 'nan' is not a number"),
        ("0,5\n#DIV/0!,2\n", "line 2: the time '#DIV/0!' is not a number"),
        ("1\n#N/A\n", "line 2: '#N/A' is not a whole number"),
        ("0,5\n1,2MB\n", "line 2: the rate '2MB' is not a number with a known unit"),
        ("0,20000000\n", "line 1: the rate is over 100Gbit"),
        ("0,5\n1e999,5\n", "line 2: the time is over a year"),
        ("0,5,20s\n", "line 1: the delay is over 10 s"),
        ("0;1,500\n", "line 1: '1,500' can be read in two ways"),
        ("0,1,2,3\n", "line 1: has 4 value"),
        ("O,5\n1,5\n", "line 1: 'O,5' is neither numbers nor a header"),
        ("time,rate (MBPS)\n0,5\n", "line 1: the unit 'MBPS' of `rate` is unknown"),
        ("time,rate,bandwidth\n0,5,5\n", "line 1: two columns hold `rate`"),
        ("0,5\n" + "9" * 200_000, "line 2: is longer than"),
        ("time\trate\n0\t20.000\n1\t800\n", "line 2: '20.000' can be read in two ways"),
        ("time;rate\n0;1.200.5\n", "line 2: the rate '1.200.5' is not a number$"),
        ("0,10²\n", "line 1: the rate '10.2' is not a number"),
        ("00:01,5\n00:02,5\n", "line 1: the time '00:01' may be hours or minutes"),
        ("45352,5\n45352.0000116,5\n", "line 1: the time '45352' may be a date"),
        ("1/2/2024 0:00,5\n2/2/2024 0:00,5\n", "line 1: the date .* can be read in two ways"),
        ("2024-02-28,5\n2024-02-30,5\n", "line 2: '2024-02-30' is not a date"),
        ("All in kbit/s\ntime,rate\n0,5\n", "line 1: names 'kbit/s', but a rate without"),
        ("time,rate_kbps\ns,Mbit/s\n0,5\n", "line 2: the unit 'Mbit/s' contradicts"),
        ('time,rate,note\n0,5,"a\n1,6,b\n', "line 2: opens a quote"),
        ("0:00:01,5\nx,5\n", "line 2: 'x' is not a date or time"),
        ("time,rtt\n0,5\n", "line 1: the header 'time,rtt' has no column `rate`"),
        ("0,0\n1,0\n", "the mean rate is below"),
        (b"\x1f\x8b\x08\x00", "line 1 holds a NUL, as a binary file does"),
    ],
)
def test_a_bad_trace_is_refused_with_its_file_and_line(read, content, complaint):
    with pytest.raises(UserError, match=f"lte.csv: {complaint}"):
        read(content)


def test_the_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_TRACE_BYTES + 1)
    with pytest.raises(UserError, match="larger than the limit"):
        read_trace(tmp_path / "huge")
    monkeypatch.setattr(trace_csv, "MAX_ROWS", 2)
    with pytest.raises(UserError, match="line 3: is past the limit of 2 rows"):
        read(CLEAN)


def test_the_shipped_traces_read():
    means = {name: read_trace(file).mean_rate for name, file in shipped_traces().items()}
    assert means.keys() == {"drive", "sway", "swing"} and means["swing"] == 18.75e6


def test_a_sweep_reads_each_trace_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "own", "swept":
        (tmp_path / name).write_text(CLEAN)
    reads = []
    monkeypatch.setattr(traces, "read_trace", lambda path: reads.append(path) or read_trace(path))
    link = {"ends": ["a", "b"], "underlay": {"trace": "own"}}
    scenario, known = mpathd.build_scenario(name="s", duration="1s", link=[link]), {}
    for seed in range(3):
        variant(scenario, {"seed": seed}).links[0].ways()
        variant(scenario, {"seed": seed, "link.1.underlay.trace": "swept"}, known).links[0].ways()
    assert reads == [str(tmp_path / "own"), str(tmp_path / "swept")]
