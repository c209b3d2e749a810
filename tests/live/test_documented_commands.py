"""Every shell command of the README and the tutorial runs as it is written."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = {"readme": ROOT / "README.md", "tutorial": ROOT / "docs/guides/tutorial.md"}

# Commands that cannot run inside a test, and what runs in their place. Any other runs unchanged.
EQUIVALENTS = {
    # These install packages or start this very suite. Only check that the target exists:
    # even `make --dry-run` runs the lines that call make.
    r"make (demo|test|bench)": r'grep -q "^\1:" "$CHECKOUT/Makefile"',
    # The package is installed already, or no test would run.
    r"pip install \.": "mpathd --version",
    # This would be a daemon on the host's network. test_daemon.py starts them in namespaces.
    r"sudo mpathd run -c (?:configs/)?(\w+\.toml)": (
        r'cp "$CHECKOUT/configs/\1" . && mpathd keygen > mesh.key && mpathd check \1'
    ),
}


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```$", page.read_text(), re.M | re.S)


def commands(page):
    for block in blocks(page, "sh|bash|shell|console"):
        for line in block.replace("\\\n", "").splitlines():
            bare = re.sub(r"(^|\s+)#.*", "", line)
            for pattern, equivalent in EQUIVALENTS.items():
                if match := re.fullmatch(pattern, bare):
                    line = match.expand(equivalent)
                    break
            else:
                needs_one = re.search(r"\b(sudo|make|pip|apt|apt-get|git)\b", bare)
                assert not needs_one, f"{page.name}: `{bare}` needs an entry in EQUIVALENTS"
            if bare:
                yield line


def follow(page, folder):
    """Run the page's commands in order, and return what they printed."""
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "CHECKOUT": str(ROOT),
    }
    printed = ""
    for command in list(commands(page)):
        # On one core a batch starts no workers, each of which would load the solver again.
        pin = [] if "lab run" in command else ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
        done = subprocess.run(
            [*pin, "sh", "-c", command],
            cwd=folder,
            env=env,
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        printed += done.stdout
    return printed


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """Both pages in one folder, as a reader has them; at once, since a live run mostly waits."""
    folder = tmp_path_factory.mktemp("reader")
    (folder / "my_law.py").write_text(blocks(PAGES["tutorial"], "python")[0])
    with ThreadPoolExecutor() as pool:
        return {name: (folder, pool.submit(follow, page, folder)) for name, page in PAGES.items()}


def test_no_command_writes_where_an_earlier_one_did():
    pages = [*PAGES.values(), ROOT / "docs/guides/hosts.md"]
    text = "".join(block for page in pages for block in blocks(page, "sh"))
    written = re.findall(r"--out (\S+)", text)
    assert written and sorted(written) == sorted(set(written))


def test_the_page_shows_the_example_file():
    text = (ROOT / "examples" / "my_law.py").read_text()
    assert blocks(PAGES["tutorial"], "python") == [text]
    assert len(text.splitlines()) < 40


def routes_in_use(folder):
    """In each phase of the README's live run."""
    (live,) = json.loads((folder / "live" / "result.json").read_text())["runs"]
    assert (live["controller"], live["source"], live["failures"]) == ("pool", "live", [])
    return [
        ["".join(path["nodes"]) for path in phase["flows"]["y1"]["paths"] if path["rate_bps"]]
        for phase in live["phases"]
    ]


def test_the_readme_commands_run(followed):
    folder, outcome = followed["readme"]
    assert "Optimum" in outcome.result()
    assert (folder / "compared" / "report.html").exists()
    assert routes_in_use(folder)[-1] == ["acd"]


@pytest.mark.long
def test_the_readmes_live_run_takes_both_routes_until_one_fails(followed):
    folder, outcome = followed["readme"]
    outcome.result()
    assert routes_in_use(folder) == [["abd", "acd"], ["acd"]]


def test_the_tutorial_commands_run(followed):
    folder, outcome = followed["tutorial"]
    assert "28.5" in outcome.result()
    (live,) = json.loads((folder / "my-live" / "result.json").read_text())["runs"]
    assert (live["controller"], live["source"], live["failures"]) == ("my_law", "live", [])
    assert live["controller_file"]["text"] == (folder / "my_law.py").read_text()
    paths = live["phases"][0]["flows"]["y1"]["paths"]
    assert [path["rate_bps"] > 0 and path["price"] > 0 for path in paths] == [True, True]

    swept = json.loads((folder / "sweep" / "result.json").read_text())["runs"]
    rates = [run["phases"][0]["throughput_bps"] for run in swept[:2]]
    assert rates == pytest.approx([24e6, 27e6], rel=0.01)
    assert "my_law target=0.8" in (folder / "sweep" / "report.html").read_text()
