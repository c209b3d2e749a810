"""Files and requests that are too large, too open, or spelt in two ways."""

import asyncio
import errno
import os
import resource
import socket
import stat
import subprocess
import sys
import tempfile
import unicodedata
from pathlib import Path

import pytest

from mpathd.cli.check import check_file
from mpathd.config.errors import UserError
from mpathd.config.files import MAX_TOML_BYTES, MAX_TOML_ITEMS, dump_toml, read_toml
from mpathd.config.keys import generate_key
from mpathd.config.node import load_node
from mpathd.daemon.api.control import ControlServer
from mpathd.daemon.settings import edited, load_settings

NODE = 'name = "a"\nkey_file = "mesh.key"\n'
ROOM = MAX_TOML_BYTES - 100
NOBODY = 65534
OVERSIZED_REQUEST = """
import asyncio, contextlib, pathlib, socket, sys
from mpathd.daemon.api.control import ControlServer

def visit():
    with socket.socket(socket.AF_UNIX) as raw:
        raw.connect(sys.argv[1])
        with contextlib.suppress(OSError):
            for _ in range(1024):
                raw.sendall(b"x" * (1 << 20))
        print(raw.recv(4096))

async def main():
    async with ControlServer(pathlib.Path(sys.argv[1]), {}):
        await asyncio.to_thread(visit)

asyncio.run(main())
"""


@pytest.fixture
def file():
    # pytest's own folders can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as folder:
        for name, text in ("mesh.key", generate_key()), ("a.toml", NODE):
            Path(folder, name).touch(0o600)
            Path(folder, name).write_text(text)
        yield Path(folder, "a.toml")


def capped(*words):
    """Run Python with 512 MiB of address space and 5 s of processor time."""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (512 << 20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (5, 5))

    return subprocess.run([sys.executable, *words], preexec_fn=cap, capture_output=True, text=True)


def assert_refused(path, message):
    result = capped("-m", "mpathd", "check", path)
    assert result.returncode == 2 and message in result.stderr, result.stderr[-1000:]
    assert len(result.stderr) < 2000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "x = " + "[" * 100_000, "too deep"),
        (lambda: "x = {" + "a." * (ROOM // 2) + "a = 1}", "too deep"),
        (lambda: "".join(f"[t{n}]\n" for n in range(ROOM // 10)), "keys and values"),
        (lambda: "link = [" + "{}," * (ROOM // 3) + "]", "keys and values"),
        (lambda: NODE + "".join(f"k{n} = 1\n" for n in range(60_000)), "60,000 problems"),
        (lambda: 'name = "a' + "\u0301\u0323" * (ROOM // 5) + '"', "1 to 64 characters"),
    ],
    ids=["deep", "dotted", "tables", "entries", "keys", "accents"],
)
def test_a_costly_file_is_refused_under_a_cap(file, text, message):
    file.write_text(text())
    assert_refused(file, message)


def test_an_endless_file_is_refused_under_a_cap(file):
    assert_refused("/dev/zero", "is a device")
    for sparse in file.with_name("mesh.key"), file:
        os.truncate(sparse, 1 << 32)
        assert_refused(file, f"{sparse.name}: is larger than the limit")


def test_punctuation_in_strings_and_comments_is_not_counted(file):
    dots = "a." * (MAX_TOML_ITEMS + 1)
    file.write_text(f"a = \"\\\"{dots}\" # {dots}\nb = '{dots}'\nc = '''\n'{dots}'''\n")
    assert read_toml(file) == {"a": f'"{dots}', "b": dots, "c": f"'{dots}"}


def test_an_oversized_request_is_refused_under_a_cap(file):
    result = capped("-c", OVERSIZED_REQUEST, file.with_name("s"))
    assert "the request is longer than" in result.stdout, result.stderr
    with pytest.raises(UserError, match="the limit is 2,000"):
        edited(load_settings(file), {f"pool.k{n}": "1" for n in range(50_000)})


def test_both_spellings_of_an_accent_are_one_name(file):
    nodes = []
    for form in "NFC", "NFD":
        name, peer = (unicodedata.normalize(form, word) for word in ("Zürich", "Genève"))
        link = {"peer": peer, "remote": "10.0.0.2"}
        file.write_text(dump_toml({"name": name, "key_file": "mesh.key", "link": [link]}))
        nodes.append(load_node(file))
        settings = edited(load_settings(file), {f"link.{peer}.capacity": "1Mbit"})
        assert settings.config.links[0].capacity == 1e6
    assert nodes[0] == nodes[1]


@pytest.mark.parametrize(
    ("name", "mode", "advice"),
    [
        ("mesh.key", 0o640, None),
        ("mesh.key", 0o644, "chmod o-rw"),
        ("mesh.key", 0o602, "chmod o-rw"),
        ("a.toml", 0o664, None),
        ("a.toml", 0o666, "chmod o-w"),
        ("mine.py", 0o666, "chmod o-w"),
    ],
)
def test_check_and_the_daemon_warn_of_open_files(file, capsys, name, mode, advice):
    law = file.with_name("mine.py")
    law.touch(0o600)
    law.write_text(
        "from mpathd.controllers import registry\nclass Mine(registry.installed('ecmp')): pass\n"
    )
    file.write_text(NODE + 'controller = "mine.py"')
    file.with_name(name).chmod(mode)
    assert "valid node file" in check_file(str(file))
    for said in capsys.readouterr().err, "".join(load_settings(file).exposures()):
        assert f"{advice} {file.with_name(name)}" in said if advice else said == ""


def test_only_its_owner_can_use_the_control_socket(file):
    path = file.parent / "run" / "control.sock"
    file.parent.chmod(0o755)

    def connects_as_another_user():
        if (child := os.fork()) == 0:
            code = 255
            try:
                os.setgroups([])
                os.setuid(NOBODY)  # in the owner's group still
                with socket.socket(socket.AF_UNIX) as raw:
                    code = raw.connect_ex(str(path))
            finally:
                os._exit(code)
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    async def main():
        async with ControlServer(path, {}):
            assert stat.S_IMODE(path.stat().st_mode) == 0o600
            assert stat.S_IMODE(path.parent.stat().st_mode) == 0o755
            if os.geteuid() == 0:  # Nobody else can become another user.
                assert connects_as_another_user() == errno.EACCES
                path.chmod(0o666)
                assert connects_as_another_user() == 0

    umask = os.umask(0)
    try:
        asyncio.run(main())
    finally:
        os.umask(umask)
