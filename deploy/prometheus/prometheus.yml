# A whole configuration for a Prometheus on the server's machine. To use one that you already
# run, copy the rule_files and scrape_configs entries into its configuration.
global:
  evaluation_interval: 5s

rule_files:
  - rtdmri.rules.yml

scrape_configs:
  # The rules select this job name.
  - job_name: rtdmri
    # A volume arrives every few seconds, and the gauges hold only the latest.
    scrape_interval: 2s
    static_configs:
      - targets: ["127.0.0.1:9550"]
