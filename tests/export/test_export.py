import json
import os
import re
from pathlib import Path

import pytest
from command import command

from mpathd.config.keys import load_keys
from mpathd.config.node import load_node
from mpathd.config.scenario import load_scenario, shipped_scenarios
from mpathd.daemon.settings import load_settings
from mpathd.export.deployment import identifiers

ODD = ["{{ 7 * 7 }}", "${HOME}: #x", "../up=1", "no", "all", "Zürich", "NO"]
THREE = ["--host=a=192.0.2.1", "--host=b=192.0.2.2", "--host=c=192.0.2.3"]
MAIN_FILES = {
    "compose": "compose.yaml",
    "containerlab": "mpathd.clab.yml",
    "ansible": "inventory.yml",
}


@pytest.fixture
def export(tmp_path, monkeypatch):
    """Runs the command into ./out, and returns its status and its complaints."""
    monkeypatch.chdir(tmp_path)

    def run(kind, *options, links=("ab", "bc"), scenario=None):
        tables = "".join(f"[[link]]\nends = {json.dumps(list(ends))}\n" for ends in links)
        Path("s.toml").write_text(f'name = "${{x}} {{{{y}}}}"\nduration = "2s"\n{tables}')
        done = command("export", scenario or "s.toml", "--out", "out", "--format", kind, *options)
        return done.returncode, done.stderr

    return run


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}


def nodes():
    return {node.name: node for node in map(load_node, Path("out/nodes").iterdir())}


def node_settings(name):
    """Load a node file as a host does: beside the key."""
    return load_settings(Path(f"out/nodes/{name}.toml").rename(f"out/{name}.toml"))


@pytest.mark.parametrize("kind", MAIN_FILES)
def test_names_stay_text_and_both_ends_of_each_link_agree(export, kind):
    lines = [f" {node} = 192.0.2.{n}  # a=b\r\n" for n, node in enumerate(ODD, 1)]
    Path("hosts").write_text("# node=address\r\n\r\n" + "".join(lines), encoding="utf-16")
    options = ["--hosts", "hosts"] if kind == "ansible" else []
    assert export(kind, *options, links=list(zip(ODD, ODD[1:], strict=False))) == (0, "")
    found, text = nodes(), Path("out", MAIN_FILES[kind]).read_text()
    assert set(found) == set(ODD)
    assert not re.search(r"\{\{|\$|\.\./|^ *no:", text, re.MULTILINE) and text.isascii()
    for node in found.values():
        for name, link in node.named_links().items():
            back = found[link.peer].named_links()[name]
            assert (back.peer, back.local, back.remote) == (node.name, link.remote, link.local)
            assert len(re.findall(rf"{link.local}\b", text)) == 1
    assert Path("out/mesh.key").stat().st_mode & 0o777 == 0o600
    assert node_settings("no").keys == load_keys("out/mesh.key")


def test_identifiers_never_collide():
    names = identifiers(["node2", "Paris", "paris", "node2x", "1", "localhost"])
    assert list(names.values()) == ["node2", "paris", "node2x", "node3", "node4", "node5"]


@pytest.mark.parametrize("name", ["abilene", "aimd-load-change", "two-routes"])
def test_the_exported_scenario_means_the_same(export, name):
    assert export("compose", scenario=str(shipped_scenarios()[name]))[0] == 0
    assert load_scenario("out/scenario.toml").model_dump() == load_scenario(name).model_dump() | {
        "encrypt": True
    }


def test_a_law_in_a_file_travels_with_the_nodes(export):
    law = Path(__file__).parents[2] / "examples/my_law.py"
    assert export("compose", "--controller", str(law))[0] == 0
    assert node_settings("a").files["my_law"].path == Path("out/law/my_law.py").absolute()


@pytest.mark.parametrize("kind", ["compose", "containerlab"])
def test_what_a_container_has_mounted_shows_the_next_export(export, kind):
    export(kind)
    mounts = re.findall(r'"(\S+):(/etc/mpathd\S*):ro"', Path("out", MAIN_FILES[kind]).read_text())
    assert [target for _, target in mounts] == ["/etc/mpathd"] * 3
    # Like a mount, a descriptor holds on to the folder itself and not to its name.
    held = os.open(Path("out", mounts[0][0]), os.O_DIRECTORY)
    try:
        node_file = Path(f"/proc/self/fd/{held}/node.toml")
        before = load_settings(node_file)
        Path("out/mesh.key").unlink()
        law = Path(__file__).parents[2] / "examples/my_law.py"
        assert export(kind, "--controller", str(law), "--force")[0] == 0
        after = load_settings(node_file)
    finally:
        os.close(held)
    assert (before.config.controller, after.config.controller) == ("pool", "my_law")
    assert after.keys == load_keys("out/mesh.key") != before.keys


@pytest.mark.parametrize("hard_links", [True, False])
def test_containers_get_the_key_that_was_there_and_it_stays_private(
    export, monkeypatch, hard_links
):
    def refuse(*_):
        raise OSError(1, "Operation not permitted")

    export("ansible", *THREE)
    keys = load_keys("out/mesh.key")
    if not hard_links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    assert export("compose", "--force")[0] == 0
    key = Path("out/containers/b/mesh.key")
    assert load_keys(key) == keys and key.stat().st_mode & 0o777 == 0o600
    assert key.samefile("out/mesh.key") == hard_links


def test_parallel_links_take_successive_addresses(export):
    hosts = "--host=a=192.0.2.1,198.51.100.1", "--host=b=192.0.2.2"
    assert export("ansible", *hosts, links=["ab", "ba"])[0] == 0
    assert [str(link.remote) for link in nodes()["b"].links] == ["192.0.2.1", "198.51.100.1"]


@pytest.mark.parametrize(
    ("last", "complaint"),
    [
        ("c", "is not NODE=ADDRESS"),
        ("d=192.0.2.3", "unknown node 'd'"),
        ("b=192.0.2.3", "given twice"),
        ("c=192.0.2.3,192.0.2.3", "given twice"),
        ("c=192.0.2.2", "a host of its own"),
        ("c=vm3.example", "IP address"),
        ("c=127.0.0.1", "cannot reach"),
        ("c=10.200.0.1", "inside the overlay"),
        ("c=2001:db8::3", "same IP version"),
    ],
)
def test_a_bad_host_is_refused(export, last, complaint):
    status, said = export("ansible", *THREE[:2], "--host", last)
    assert status == 2 and complaint in said and not Path("out").exists()


def test_what_cannot_be_deployed_is_refused(export):
    assert "no host for 'c'" in export("ansible", *THREE[:2])[1]
    assert "parallel links" in export("ansible", *THREE, links=["ab", "bc", "cb"])[1]
    assert "--format ansible" in export("compose", *THREE)[1]
    assert "unknown controller" in export("compose", "--controller", "pol")[1]
    assert not Path("out").exists()


def test_only_force_replaces_and_it_keeps_the_key(export):
    export("compose")
    before = contents()
    status, said = export("compose", "--controller", "ecmp")
    assert status == 2 and "--force" in said and contents() == before
    assert export("compose", "--controller", "ecmp", "--force")[0] == 0
    assert nodes()["a"].controller == "ecmp" and contents().keys() == before.keys()
    assert Path("out/mesh.key").read_bytes() == before[Path("out/mesh.key")]


@pytest.mark.parametrize("earlier", [False, True])
def test_a_failure_half_way_leaves_what_was_there(export, monkeypatch, earlier):
    if earlier:
        export("compose")
    before, rename = contents(), Path.rename

    def failing(path, target):
        if target.name == "c.toml" and path.suffix != ".old":
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", failing)
    status, said = export("compose", "--controller", "ecmp", "--force")
    assert status == 1 and "No space" in said
    assert contents() == before and Path("out").exists() == earlier
