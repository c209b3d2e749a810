"""The running node: sockets, netlink, timers and signals around the engine and the mesh."""
