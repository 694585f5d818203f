# For a site on this machine. List the ops port of each gateway host.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: vsmgw-gateway
    static_configs:
      - targets: ["127.0.0.1:8885"]
  - job_name: vsmgw-concentrator
    static_configs:
      - targets: ["127.0.0.1:8887"]
