"""What `set` and `reload` accept, and which announced prefixes a node uses."""

import pytest

from mpathd.config.errors import UserError
from mpathd.config.keys import generate_key
from mpathd.daemon.flows.classes import AUTOMATIC, Classes
from mpathd.daemon.settings import differences, edited, load_settings, reloaded

NODE = """
name = "a"
key_file = "mesh.key"
addresses = ["10.200.0.1/24"]
[[link]]
peer = "b.example"
remote = "10.0.1.2"
capacity = "100Mbit"
[[class]]
name = "c"
dscp = 46
max_rate = "1420kbit"
"""


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "mesh.key").write_text(generate_key())
    (tmp_path / "a.toml").write_text(NODE)
    return load_settings(tmp_path / "a.toml")


def test_set_names_what_it_changed(settings):
    edits = {"controller": "ecmp", "link.b.example.loss": "0.5", "link.b.example.capacity": "none"}
    new = edited(settings, edits | {"link.b.example.delay": "0ms"})
    assert sorted(differences(settings, new)) == sorted(edits)
    assert (new.config.links[0].loss, new.config.links[0].capacity) == (0.5, None)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("controller", "poll", "pool"),
        ("pool.nonsense", "1", "nonsense"),
        ("link.x.capacity", "1Mbit", "no link is named 'x'"),
        ("link.b.example.capasity", "1Mbit", "did you mean 'capacity'"),
        ("link.b.example.capacity", "100", "capacity"),
        ("mtu", "1300", "reload"),
        ("controller", 3, "text"),
    ],
)
def test_a_bad_set_changes_nothing(settings, key, value, message):
    with pytest.raises(UserError, match=message):
        edited(settings, {"link.b.example.delay": "5ms", key: value})
    assert settings.data == load_settings(settings.path).data


def test_reload_sees_a_new_key_and_refuses_a_new_port(settings):
    assert differences(settings, reloaded(settings)) == []
    settings.config.key_file.write_text(generate_key())
    assert differences(settings, reloaded(settings)) == ["key_file"]
    settings.path.write_text("port = 5000" + NODE)
    with pytest.raises(UserError, match="port: cannot change"):
        reloaded(settings)


def test_flows_are_named_apart_and_limited_in_outer_bits(settings):
    classes = Classes(settings)
    assert classes.policy(AUTOMATIC, "c").spec.name == "c (other)"
    assert classes.policy(1, "d").spec.name == "c to d"
    assert classes.policy(1, "d").spec.max_rate == pytest.approx(1500e3)
