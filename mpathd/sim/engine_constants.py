"""The engine's constants that the model depends on, under their C names, in seconds and bits.

The model cannot import the engine, so a test holds each of these equal to its #define.
"""

# Times
AFTER_TICK = 0.006
CODEL_INTERVAL = 0.1
CODEL_TARGET = 0.005
FAIR_MARK_DELAY = 0.004
IDLE_AFTER = 1.0
IDLE_CREDIT = 0.008  # a link's token bucket
IDLE_INTERVAL = 5.0
LONGEST_STANDBY = 0.1
LONGEST_TIME = 60.0
LONGEST_WAIT = 1.0
QUEUE_TIME = 0.1

# Sizes
FULL_PACKET = 8 * 1500
LEAST_QUEUE = 8 * 192 * 1024
LEAST_STANDING = 8 * 12 * 1024
MAX_DATAGRAM = 8 * 1536
MOST_QUEUE = 8 * 16 * 1024 * 1024

# Counts
CODEL_MEMORY = 16  # intervals
