# A site with one shard on Docker Swarm, as `vsmgw up --runtime swarm` makes it:
#
#   eval "$(vsmgw compose-env site --swarm)"
#   docker stack deploy -c deploy/stack.yaml "$VSMGW_NAME"
#
# Keep the names of the stack and its parts: `vsmgw status`, `logs` and `down` find them by those.
version: "3.9"

x-service: &service
  # No hyphen in this message: `docker stack` would take what follows it for a default.
  image: ${VSMGW_IMAGE:?set the variables as the top of this file shows}
  user: "10001:10001"
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 15s
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "2"}

x-replica: &replica
  <<: *service
  secrets:
    - {source: vsmgw, uid: "10001", gid: "10001", mode: 0400}
  volumes:
    - {type: tmpfs, target: /tmp}

x-environment: &environment
  TMPDIR: /tmp
  VSMGW_BIND: 0.0.0.0
  # A replica's name is its address on the overlay. Loopback is for the health check.
  VSMGW_BIND_OPS: $$HOSTNAME,127.0.0.1
  # A digest of vsmgw.toml, so that new settings make new replicas.
  VSMGW_SETTINGS: ${VSMGW_SETTINGS}

# Not /readyz: a restart does not bring the database back.
x-ask: &ask >-
  import _socket, sys; s = _socket.socket(); s.connect(('127.0.0.1', int(sys.argv[1])));
  s.send(b'GET /healthz HTTP/1.0\r\n\r\n'); sys.exit(s.recv(12)[9:] != b'200')

x-health: &health
  test: [CMD, python3, -ISc, *ask, "${VSMGW_H1_OPS_PORT}"]
  # A replica enters DNS only after its first check, so this is short.
  interval: 2s
  timeout: 5s
  retries: 3
  start_period: ${VSMGW_START}

x-deploy: &deploy
  endpoint_mode: dnsrr
  resources:
    limits: {cpus: "${VSMGW_CPUS}", memory: "${VSMGW_MEMORY}"}
  restart_policy: {condition: any, delay: 500ms}
  update_config: {parallelism: 1, order: start-first, monitor: 5s, failure_action: rollback}
  rollback_config: {parallelism: 1, order: start-first, monitor: 1s, failure_action: continue}

services:
  h1:
    <<: *replica
    command: [replica, h1]
    environment:
      <<: *environment
      VSMGW_CONCENTRATOR_URL: https://concentrator:${VSMGW_CONCENTRATOR_WAN_PORT}
      VSMGW_PORT_OPS: ${VSMGW_H1_OPS_PORT}
    healthcheck: *health
    networks:
      net: {aliases: [gateways]}
    deploy:
      <<: *deploy
      replicas: ${VSMGW_REPLICAS}

  concentrator:
    <<: *replica
    command: [replica, concentrator]
    environment: *environment
    healthcheck:
      <<: *health
      test: [CMD, python3, -ISc, *ask, "${VSMGW_CONCENTRATOR_OPS_PORT}"]
    networks:
      net: {aliases: [concentrators]}
    deploy:
      <<: *deploy
      replicas: ${VSMGW_CONCENTRATORS}

  # The balancer.
  door:
    <<: *service
    command:
      - door
      - --listen
      - 0.0.0.0
      - --ops-port
      - ${VSMGW_H1_OPS_PORT}
      - ${VSMGW_CONCENTRATOR_ROUTE}
      - ${VSMGW_H1_ROUTE}
    environment:
      # The engine passes a name without replicas on to the node's resolver, which may be slow.
      RES_OPTIONS: timeout:1 attempts:1
    healthcheck:
      <<: *health
      interval: 5s
    networks: [net]
    # With the password listener, add a line for VSMGW_H1_PASSWORD_PORT before the last.
    ports:
      - {mode: host, protocol: tcp, target: "${VSMGW_H1_LMN_PORT}", published: "${VSMGW_H1_LMN_PORT}"}
      - {mode: host, protocol: tcp, target: "${VSMGW_H1_HAN_PORT}", published: "${VSMGW_H1_HAN_PORT}"}
      - {mode: host, protocol: tcp, target: "${VSMGW_CONCENTRATOR_WAN_PORT}", published: "${VSMGW_CONCENTRATOR_WAN_PORT}"}
      - {mode: host, protocol: udp, target: "${VSMGW_H1_WAKE_PORT}", published: "${VSMGW_H1_WAKE_PORT}"}
    deploy:
      <<: *deploy
      mode: global
      # Two balancers cannot hold one node's ports.
      update_config: {parallelism: 1, order: stop-first, monitor: 5s, failure_action: rollback}
      rollback_config: {parallelism: 1, order: stop-first, monitor: 1s, failure_action: continue}

  # They write the failure log, and go through the balancers as meters do.
  observer:
    <<: *replica
    command:
      - observe
      - /run/secrets/probe
      - --at
      - concentrator=door.:${VSMGW_CONCENTRATOR_WAN_PORT}
      - --at
      - h1=door.:${VSMGW_H1_LMN_PORT}
    environment: {TMPDIR: /tmp}
    secrets:
      - {source: probe, uid: "10001", gid: "10001", mode: 0400}
    networks: [net]
    deploy:
      <<: *deploy
      replicas: 2

networks:
  # Prometheus, and clients in other containers, may join it.
  net: {driver: overlay, attachable: true}

secrets:
  vsmgw: {external: true, name: "${VSMGW_SECRET}"}
  probe: {external: true, name: "${VSMGW_PROBE_SECRET}"}
