"""Python and the engine agree on the wire's numbers."""

import subprocess
from pathlib import Path

from mpathd.wire import constants

HEADER = Path(__file__).parents[2] / "mpathd/engine/src/wire.h"
SAME = "DATA PROBE REPLY HEARTBEAT CONTROL FRAGMENT MAX_LINKS MAX_PATHS MAX_HOPS HEARTBEAT_SIZE"
SAME += " SEALED_VERSION INITIATION RESPONSE SEALED AUTH_TAG SEAL_OVERHEAD"
SAME += " PRICE_SLOTS"


def test_the_engines_header_has_the_same_values(tmp_path):
    wanted = {name: getattr(constants, name) for name in SAME.split()}
    wanted |= {"WIRE_VERSION": constants.VERSION, "COMMON_HEADER": constants.COMMON_HEADER}
    wanted |= {"LEAST_MTU": constants.LEAST_MTU[4]}
    wanted |= {f"header_size({n})": constants.header_size(n) for n in range(constants.MAX_HOPS + 1)}
    prints = "".join(f'printf("%d ", (int)({name}));' for name in wanted)
    source = f'#include <stdio.h>\n#include "{HEADER}"\nint main(void) {{ {prints} }}'
    subprocess.run(["gcc", "-xc", "-", "-o", tmp_path / "a"], input=source, text=True, check=True)
    values = map(int, subprocess.check_output([tmp_path / "a"]).split())
    assert dict(zip(wanted, values, strict=True)) == wanted
