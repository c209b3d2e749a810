"""`python -m mpathd.daemon FILE`: the daemon without the cost of loading the command line."""

import sys
from pathlib import Path

from mpathd.config.errors import UserError
from mpathd.daemon.main import run

if __name__ == "__main__":
    try:
        if len(sys.argv) != 2:
            raise UserError("usage: python -m mpathd.daemon NODE.toml")
        sys.exit(run(Path(sys.argv[1])))
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
