import signal

from hypothesis import HealthCheck, settings

# The suite runs at low priority on shared cores, where time says nothing about the code.
_UNTIMED = settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("quick", _UNTIMED, derandomize=True, max_examples=25)
settings.register_profile("thorough", _UNTIMED, max_examples=1000)
settings.load_profile("quick")

# A shell starts background jobs with SIGINT ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
