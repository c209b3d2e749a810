"""Reads packet captures into datagrams, for `mpathd decode`."""
