"""Control laws, and the framework that the daemon and the simulator run them in."""
