"""The command line of a UDP tool that is run as `receive ADDRESS` or `send ADDRESS ...`."""

import argparse
import socket
from collections.abc import Callable

Role = Callable[[socket.socket, argparse.Namespace], None]


def run_role(
    about: str | None,
    receive: Role,
    send: Role,
    add_options: Callable[[argparse.ArgumentParser], None],
) -> None:
    """`add_options` adds the sender's arguments."""
    parser = argparse.ArgumentParser(description=about)
    roles = parser.add_subparsers(required=True)
    for role in receive, send:
        command = roles.add_parser(role.__name__)
        command.set_defaults(role=role)
        command.add_argument("address")
    add_options(command)
    options = parser.parse_args()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        options.role(udp, options)
