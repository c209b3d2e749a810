import io
import logging
import os
import time

import pytest

from mpathd.daemon.logs import (
    MAX_CHARACTERS,
    MOST_WAITING,
    LimitedHandler,
    LineFormatter,
    Spool,
    is_journal,
)


def logger(journal=True, **limits):
    stream, log = io.StringIO(), logging.Logger("test")
    handler = LimitedHandler(stream, **limits)
    handler.setFormatter(LineFormatter(journal))
    log.addHandler(handler)
    return log, lambda: stream.getvalue().splitlines()


def test_the_journal_gets_priorities_and_no_time():
    log, lines = logger()
    for level in logging.DEBUG, logging.INFO, logging.WARNING, logging.ERROR, logging.CRITICAL:
        log.log(level, "Zürich")
    assert lines() == [f"<{priority}>Zürich" for priority in (7, 6, 4, 3, 2)]


def test_a_terminal_gets_the_time_and_level():
    log, lines = logger(journal=False)
    log.warning("link b is down")
    day, _, rest = lines()[0].split(" ", 2)
    assert time.strptime(day, "%Y-%m-%d") and rest == "WARNING link b is down"


@pytest.mark.parametrize("journal", [True, False])
def test_a_name_cannot_forge_a_line_or_steer_a_terminal(journal):
    log, lines = logger(journal)
    log.info("node %s", "a\n<0>b\r\x1b[2J\x9b\0\u202e\u2028\udc80")
    [line] = lines()
    assert line.endswith(r"node a\n<0>b\r\x1b[2J\x9b\x00\u202e\u2028\udc80")


def test_a_long_message_is_cut():
    log, lines = logger()
    log.info("x" * 100_000)
    assert lines() == ["<6>" + "x" * MAX_CHARACTERS + "..."]


def test_each_line_of_a_traceback_has_the_priority():
    log, lines = logger()
    try:
        raise ValueError("one\n<0>two")
    except ValueError:
        log.exception("failed")
    assert lines()[0] == "<3>failed" and lines()[-1] == "<3>  <0>two"
    assert all(line.startswith("<3>  ") for line in lines()[1:])


def test_a_flood_is_counted_and_hides_no_other_message():
    now = 0.0
    log, lines = logger(burst=2, window=100, clock=lambda: now)
    for number in range(1001):
        if number == 1000:
            log.error("something else")
            now = 100.0
        log.warning("flap %d", number)
    assert lines() == [
        "<4>flap 0",
        "<4>flap 1",
        "<3>something else",
        "<4>similar messages suppressed: 998; the last: flap 999",
        "<4>flap 1000",
    ]


@pytest.mark.parametrize("closed", [True, False])
def test_the_count_comes_once_though_no_message_follows(closed):
    log, lines = logger(burst=1, window=100 if closed else 0.05, clock=lambda: 0.0)
    with log.handlers[0].lock:
        for number in range(4):
            log.info("flap %d", number)
    deadline = time.monotonic() + 10
    while not closed and len(lines()) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    log.handlers[0].close()
    assert lines() == ["<6>flap 0", "<6>similar messages suppressed: 3; the last: flap 3"]


def test_an_inherited_journal_stream_is_not_believed(tmp_path, monkeypatch):
    with open(tmp_path / "journal", "w") as journal, open(tmp_path / "file", "w") as other:
        file = os.fstat(journal.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{file.st_dev}:{file.st_ino}")
        assert is_journal(journal)
        assert not any(map(is_journal, [other, io.StringIO(), None]))


def test_a_log_that_nobody_reads_blocks_nothing_and_counts_what_it_drops():
    reading, writing = os.pipe()
    spool, total = Spool(writing, LineFormatter(journal=True)), 3 * MOST_WAITING
    for number in range(total):
        spool.write(f"{number:999}\n")
    assert spool.dropped > MOST_WAITING
    with open(reading) as log:
        lines = [log.readline() for _ in range(total - spool.dropped + 1)]
    assert lines.pop() == f"<4>messages dropped while the log was not read: {spool.dropped}\n"
    assert list(map(int, lines)) == sorted(map(int, lines))
