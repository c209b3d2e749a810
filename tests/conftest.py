from hypothesis import HealthCheck, settings

# The suite runs at low priority on shared cores, where time says nothing about the code.
settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")
