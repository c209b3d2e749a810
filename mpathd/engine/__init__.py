"""The packet path. The C code counts nanoseconds and bytes; `wrapper` alone converts."""
