# promtool test rules alerts_test.yml
# In each test, node a has the fault and node b comes near it. Only a fires, and not too early.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'up{instance="a",job="mpathd"}'
        values: "1 0x20"
      - series: 'up{instance="b",job="mpathd"}'
        values: "1 0 1x20"
    alert_rule_test:
      - {alertname: MpathdDown, eval_time: 1m, exp_alerts: []}
      - alertname: MpathdDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: mpathd}
            exp_annotations: {summary: "a does not answer; run mpathd doctor there"}

  - interval: 1m
    input_series:
      - series: 'mpathd_uptime_seconds{instance="a"}'
        values: "50 9 50 9 50 9"
      - series: 'mpathd_uptime_seconds{instance="b"}'
        values: "50 9+60x4"
    alert_rule_test:
      - {alertname: MpathdRestarting, eval_time: 4m, exp_alerts: []}
      - alertname: MpathdRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a keeps restarting; read its log"}

  - interval: 1m
    input_series:
      - series: 'mpathd_links_up{instance="a"}'
        values: "2 0x20"
      - series: 'mpathd_links_up{instance="b"}'
        values: "0x20"
      - series: 'mpathd_links{instance="a"}'
        values: "2x20"
      - series: 'mpathd_links{instance="b"}'
        values: "0x20"
    alert_rule_test:
      - {alertname: MpathdIsolated, eval_time: 1m, exp_alerts: []}
      - alertname: MpathdIsolated
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a has no link up; run mpathd doctor there"}

  - interval: 1m
    input_series:
      - series: 'mpathd_link_up{instance="a",link="x"}'
        values: "1 0x20"
      - series: 'mpathd_link_up{instance="b",link="x"}'
        values: "1 0 1x20"
    alert_rule_test:
      - {alertname: MpathdLinkDown, eval_time: 1m, exp_alerts: []}
      - alertname: MpathdLinkDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, link: x}
            exp_annotations: {summary: "Link x of a is down"}

  - interval: 1m
    input_series:
      - series: 'mpathd_link_degraded{instance="a",link="x"}'
        values: "0 1 0 1 0 1 0 1 0"
      - series: 'mpathd_link_degraded{instance="b",link="x"}'
        values: "0x4 1 0x4"
    alert_rule_test:
      - {alertname: MpathdLinkDegraded, eval_time: 2m, exp_alerts: []}
      - alertname: MpathdLinkDegraded
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, link: x}
            exp_annotations: {summary: "Link x of a is lossy or flapping"}

  - interval: 1m
    input_series:
      - series: 'mpathd_link_discovered_bytes_per_second{instance="a",link="x"}'
        values: "40x20"
      - series: 'mpathd_link_discovered_bytes_per_second{instance="b",link="x"}'
        values: "90x20"
      - series: 'mpathd_link_capacity_bytes_per_second{instance="a",link="x"}'
        values: "100x20"
      - series: 'mpathd_link_capacity_bytes_per_second{instance="b",link="x"}'
        values: "100x20"
    alert_rule_test:
      - {alertname: MpathdCapacityShort, eval_time: 9m, exp_alerts: []}
      - alertname: MpathdCapacityShort
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, link: x}
            exp_annotations: {summary: "Link x of a has under half its capacity"}

  - interval: 1m
    input_series:
      - series: 'mpathd_dropped_packets_total{instance="a",reason="control_unauthenticated"}'
        values: "0+240x20"
      - series: 'mpathd_dropped_packets_total{instance="b",reason="control_unauthenticated"}'
        values: "0 9x20"
      - series: 'mpathd_dropped_packets_total{instance="c",reason="handshake_unauthenticated"}'
        values: "0+60x20"
    alert_rule_test:
      - {alertname: MpathdRejectingPeer, eval_time: 4m, exp_alerts: []}
      - alertname: MpathdRejectingPeer
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: control_unauthenticated}
            exp_annotations: {summary: "a keeps dropping messages as control_unauthenticated"}
          - exp_labels: {severity: warning, instance: c, reason: handshake_unauthenticated}
            exp_annotations: {summary: "c keeps dropping messages as handshake_unauthenticated"}

  - interval: 1m
    input_series:
      - series: 'mpathd_controller_failures{instance="a"}'
        values: "0 0 1"
      - series: 'mpathd_controller_failures{instance="b"}'
        values: "0x2"
    alert_rule_test:
      - {alertname: MpathdControllerFailed, eval_time: 1m, exp_alerts: []}
      - alertname: MpathdControllerFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The controller of a failed; see mpathd status"}

  - interval: 1m
    input_series:
      - series: 'mpathd_warnings{instance="a"}'
        values: "1x20"
      - series: 'mpathd_warnings{instance="b"}'
        values: "1x5 0x15"
    alert_rule_test:
      - {alertname: MpathdWarning, eval_time: 9m, exp_alerts: []}
      - alertname: MpathdWarning
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: info, instance: a}
            exp_annotations: {summary: "a has warnings; see mpathd status"}

  - interval: 1m
    input_series:
      - series: 'mpathd_faults_total{instance="a", part="link"}'
        values: "0 0 1x20"
      - series: 'mpathd_faults_total{instance="a", part="flow"}'
        values: "0x22"
    alert_rule_test:
      - {alertname: MpathdFault, eval_time: 1m, exp_alerts: []}
      - alertname: MpathdFault
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, part: link}
            exp_annotations: {summary: "a contained a fault in a link; see its log"}
      - {alertname: MpathdFault, eval_time: 20m, exp_alerts: []}
