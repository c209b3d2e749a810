global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: mpathd # alerts.yml and the dashboard select this name
    file_sd_configs:
      - files: [targets.yml]
