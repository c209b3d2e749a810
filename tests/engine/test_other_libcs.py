"""The C code builds where the C library declares less than a recent glibc does."""

import subprocess
import sysconfig
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = [*ROOT.glob("mpathd/engine/src/*.c"), *ROOT.glob("mpathd/lab/emulator/src/[pw]*.c")]
STRICT = "-std=gnu11", "-Wall", "-Werror", "-fsyntax-only"


def test_musl_as_on_alpine():
    kernel = "/usr/include", f"/usr/include/{sysconfig.get_config_var('MULTIARCH')}"
    headers = [word for folder in kernel for word in ("-idirafter", folder)]
    subprocess.run(["musl-gcc", *STRICT, *headers, *SOURCES], check=True)


def test_headers_without_udp_offloads_as_on_rhel_8(tmp_path):
    (tmp_path / "netinet").mkdir()
    older = "#include_next <netinet/udp.h>\n#undef UDP_SEGMENT\n#undef UDP_GRO\n"
    (tmp_path / "netinet/udp.h").write_text(older)
    subprocess.run(["gcc", *STRICT, "-I", tmp_path, ROOT / "mpathd/engine/src/udp.c"], check=True)
