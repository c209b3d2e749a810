apiVersion: 1
providers:
  - name: mpathd
    type: file
    options:
      path: /var/lib/grafana/dashboards/mpathd
