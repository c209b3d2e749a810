"""Scenarios on real daemons and packets, in network namespaces."""
