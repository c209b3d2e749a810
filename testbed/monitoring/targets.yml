# The `metrics` endpoint of each node. Prometheus follows changes to this file by itself.
- targets:
    - 127.0.0.1:9745
