# For a site on Docker Swarm. Prometheus must be on the site's overlay network, where each of the two
# names resolves to every replica. The ports are base_port + 2 and base_port + 4.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: vsmgw-gateway
    dns_sd_configs:
      - {names: [gateways], type: A, port: 8885, refresh_interval: 10s}
  - job_name: vsmgw-concentrator
    dns_sd_configs:
      - {names: [concentrators], type: A, port: 8887, refresh_interval: 10s}
