# Changes stack.yaml for a balancer of your own that keeps clients' addresses:
#
#   docker stack deploy -c deploy/stack.yaml -c deploy/stack-direct.yaml "$VSMGW_NAME"
#
# Replicas hold their nodes' ports, so each node runs one, and it stops before its successor starts.
version: "3.9"

x-deploy: &deploy
  placement: {max_replicas_per_node: 1}
  update_config: {order: stop-first}
  rollback_config: {order: stop-first}

services:
  h1:
    # For the balancer's health checks.
    environment: {VSMGW_BIND_OPS: 0.0.0.0}
    ports:
      - {mode: host, protocol: tcp, target: "${VSMGW_H1_LMN_PORT}", published: "${VSMGW_H1_LMN_PORT}"}
      - {mode: host, protocol: tcp, target: "${VSMGW_H1_HAN_PORT}", published: "${VSMGW_H1_HAN_PORT}"}
      - {mode: host, protocol: tcp, target: "${VSMGW_H1_OPS_PORT}", published: "${VSMGW_H1_OPS_PORT}"}
      - {mode: host, protocol: udp, target: "${VSMGW_H1_WAKE_PORT}", published: "${VSMGW_H1_WAKE_PORT}"}
    deploy: *deploy

  concentrator:
    environment: {VSMGW_BIND_OPS: 0.0.0.0}
    ports:
      - {mode: host, protocol: tcp, target: "${VSMGW_CONCENTRATOR_WAN_PORT}", published: "${VSMGW_CONCENTRATOR_WAN_PORT}"}
      - {mode: host, protocol: tcp, target: "${VSMGW_CONCENTRATOR_OPS_PORT}", published: "${VSMGW_CONCENTRATOR_OPS_PORT}"}
    deploy: *deploy

  # A second file cannot remove a service, so this one runs nowhere.
  door:
    deploy:
      mode: replicated
      replicas: 0

  observer:
    command:
      - observe
      - /run/secrets/probe
      - --at
      - concentrator=concentrator.:${VSMGW_CONCENTRATOR_WAN_PORT}
      - --at
      - h1=h1.:${VSMGW_H1_LMN_PORT}
