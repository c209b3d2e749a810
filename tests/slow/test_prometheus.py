"""A real Prometheus, run on the shipped files as they are, scrapes a daemon under traffic."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from rig import Rig, require, wait_for

ROOT = Path(__file__).resolve().parents[2]

MONITORING = ROOT / "testbed" / "monitoring"
DASHBOARD = json.loads((MONITORING / "grafana/dashboards/mpathd.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
# What Grafana would put in: all nodes, and four scrape intervals.
VARIABLES = {"$instance": ".*", "$__rate_interval": "20s"}
PROMETHEUS = "127.0.0.1:9090"

GET = """
import http.client, json, sys, urllib.parse
connection = http.client.HTTPConnection(sys.argv[1])
for path, arguments in json.loads(sys.argv[2]):
    connection.request("GET", path + "?" + urllib.parse.urlencode(arguments))
    print(json.dumps(connection.getresponse().read().decode()))
"""


def get(node, endpoint, *requests):
    done = node.run(sys.executable, "-Sc", GET, endpoint, json.dumps(requests))
    return [json.loads(line) for line in done.stdout.splitlines()]


def api(node, *requests):
    bodies = get(node, PROMETHEUS, *[(f"/api/v1/{path}", rest) for path, rest in requests])
    replies = [json.loads(body) for body in bodies]
    assert [reply for reply in replies if reply["status"] != "success"] == []
    return [reply["data"] for reply in replies]


def empty(node, queries):
    """Those of the queries that return no number."""
    filled = [re.sub(r"\$\w+", lambda word: VARIABLES[word[0]], query) for query in queries]
    answers = api(node, *[("query", {"query": query}) for query in filled])
    return [
        query
        for query, answer in zip(queries, answers, strict=True)
        if all(row["value"][1] == "NaN" for row in answer["result"])
    ]


def promtool(*arguments, text=None):
    require("promtool")
    done = subprocess.run(
        ["promtool", *arguments], input=text, cwd=MONITORING, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def scraped():
    """Node a, which fills two links to b. The second has a quarter of its configured capacity."""
    require("prometheus", "iperf3", "tc", "ss")
    with Rig() as rig:
        a, b = rig.node("a"), rig.node("b")
        rig.connect(a, "10.0.1.1/24", b, "10.0.1.2/24")
        rig.connect(a, "10.0.2.1/24", b, "10.0.2.2/24", rate=5e6)
        for node, peer, own, far in (a, "b", 1, 2), (b, "a", 2, 1):
            links = [
                {"peer": peer, "remote": f"10.0.{n}.{far}", "capacity": "20Mbit"} for n in (1, 2)
            ]
            node.start_daemon(addresses=[f"10.200.0.{own}/32"], link=links)
        with (rig.folder / "prometheus.log").open("w") as log:
            a.start(
                "prometheus",
                f"--config.file={MONITORING / 'prometheus.yml'}",
                f"--storage.tsdb.path={rig.folder / 'tsdb'}",
                f"--web.listen-address={PROMETHEUS}",
                stderr=log,
            )
        a.wait_for_paths("b", 2)
        b.wait_for_paths("a", 2)
        b.start("iperf3", "--server", "--bind", "10.200.0.2", stdout=subprocess.DEVNULL)
        wait_for(lambda: b.run("ss", "-Hltn", "sport = 5201").stdout, "iperf3 to listen")
        traffic = "iperf3", "-c", "10.200.0.2", "-u", "-b", "30M", "-l", 1300, "-t", 120
        a.start(*traffic, stdout=subprocess.DEVNULL)

        def ready():
            request = json.dumps([["/-/ready", {}]])
            done = a.run(sys.executable, "-Sc", GET, PROMETHEUS, request, check=False)
            return "is Ready" in done.stdout

        wait_for(ready, "Prometheus to start")
        signs = [
            "count(rate(mpathd_link_sent_bytes_total[20s]) > 1e5) == 2",
            "mpathd_link_discovered_bytes_per_second",
            'ALERTS{alertname="MpathdCapacityShort", link="b#2"}',
        ]
        wait_for(lambda: not empty(a, signs), "traffic and the slow link in Prometheus", 50)
        yield a


def test_promtool_accepts_the_config_and_the_rules():
    promtool("check", "config", "prometheus.yml")
    promtool("check", "rules", "--lint-fatal", "alerts.yml")


def test_every_alert_fires_when_it_should():
    promtool("test", "rules", "alerts_test.yml")
    alerts = re.findall(r"alert: (\w+)", (MONITORING / "alerts.yml").read_text())
    tested = re.findall(r"alertname: (\w+)", (MONITORING / "alerts_test.yml").read_text())
    assert set(alerts) == set(tested)


def test_promtool_accepts_the_live_metrics(scraped):
    (text,) = get(scraped, "127.0.0.1:9745", ("/metrics", {}))
    assert "mpathd_path_sent_bytes_total{" in text
    promtool("check", "metrics", text=text)


def test_every_dashboard_query_returns_data(scraped):
    (variable,) = (item for item in DASHBOARD["templating"]["list"] if item["type"] == "query")
    selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
    assert api(scraped, (f"label/{label}/values", {"match[]": selector})) == [["127.0.0.1:9745"]]
    assert QUERIES and empty(scraped, QUERIES) == []


def test_the_rules_run_on_metrics_that_exist_and_report_only_the_slow_link(scraped):
    (answer,) = api(scraped, ("rules", {}))
    rules = [rule for group in answer["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
    names = {name for rule in rules for name in re.findall(r"mpathd_\w+", rule["query"])}
    assert empty(scraped, sorted(names)) == []
    active = {rule["name"] for rule in rules if rule["state"] != "inactive"}
    assert active == {"MpathdCapacityShort"}
