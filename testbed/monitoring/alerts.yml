groups:
  - name: mpathd
    rules:
      - alert: MpathdDown
        expr: up{job="mpathd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; run mpathd doctor there"

      - alert: MpathdRestarting
        expr: resets(mpathd_uptime_seconds[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting; read its log"

      - alert: MpathdIsolated
        expr: mpathd_links_up == 0 and mpathd_links > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no link up; run mpathd doctor there"

      - alert: MpathdLinkDown
        expr: mpathd_link_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }} is down"

      # An average, since a flapping link is degraded only part of the time.
      - alert: MpathdLinkDegraded
        expr: avg_over_time(mpathd_link_degraded[5m]) > 0.25
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }} is lossy or flapping"

      - alert: MpathdCapacityShort
        expr: mpathd_link_discovered_bytes_per_second < 0.5 * mpathd_link_capacity_bytes_per_second
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} of {{ $labels.instance }} has under half its capacity"

      - alert: MpathdRejectingPeer
        expr: >-
          rate(mpathd_dropped_packets_total{reason=~"version|unencrypted|(control|handshake)_(version|unauthenticated|wrong_peer|flood)"}[2m])
          > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping messages as {{ $labels.reason }}"

      - alert: MpathdControllerFailed
        expr: mpathd_controller_failures > 0
        labels: {severity: warning}
        annotations:
          summary: "The controller of {{ $labels.instance }} failed; see mpathd status"

      - alert: MpathdFault
        expr: increase(mpathd_faults_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} contained a fault in a {{ $labels.part }}; see its log"

      - alert: MpathdWarning
        expr: mpathd_warnings > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has warnings; see mpathd status"
