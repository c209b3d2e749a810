"""Links that the daemons know nothing about, emulated between TUN devices."""
