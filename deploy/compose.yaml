# One gateway host and a concentrator. `vsmgw compose-env` prints the variables:
#
#   vsmgw compose-env site > site.env
#   docker compose --env-file site.env -f deploy/compose.yaml up -d
#
# Keep the names of containers and networks: `vsmgw status` and `supervise` find them by those.
# Only a site on PostgreSQL has a VSMGW_STORE, the folder with the database's password.
x-service: &service
  image: ${VSMGW_IMAGE:?set the variables as the top of this file shows}
  user: ${VSMGW_USER}
  read_only: true
  tmpfs: ["/tmp:size=64m,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges"]
  mem_limit: ${VSMGW_MEMORY}
  # This is memory and swap together, so there is no swap.
  memswap_limit: ${VSMGW_MEMORY}
  restart: unless-stopped
  stop_grace_period: 15s
  labels:
    vsmgw.site: ${VSMGW_NAME}
    # Digests of vsmgw.toml, so that new settings make new containers.
    vsmgw.settings: ${VSMGW_SETTINGS:-}
    vsmgw.container-settings: ${VSMGW_CONTAINER_SETTINGS:-}
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "2"}

services:
  h1:
    <<: *service
    container_name: ${VSMGW_NAME}-h1
    command: [gateway, /site]
    environment:
      VSMGW_BIND_LMN: h1-lmn,h1-edge
      VSMGW_BIND_PASSWORD: h1-lmn,h1-edge
      VSMGW_BIND_HAN: h1-han,h1-edge
      VSMGW_BIND_WAKE: h1-wan,h1-edge
      VSMGW_BIND_OPS: h1-edge
      VSMGW_CONCENTRATOR_URL: https://concentrator-wan:${VSMGW_WAN_PORT}
    ports:
      - ${VSMGW_H1_LMN}
      - ${VSMGW_H1_HAN}
      - ${VSMGW_H1_OPS}
      - ${VSMGW_H1_WAKE}
      # Compose cannot leave a line out. Without passwords, a free loopback port leads to nothing.
      - ${VSMGW_H1_PASSWORD:-127.0.0.1::9}
    volumes:
      - ${VSMGW_SITE}/vsmgw.toml:/site/vsmgw.toml:ro
      - ${VSMGW_SITE}/public:/site/public:ro
      - ${VSMGW_STORE:-/dev/null}:/site/store:ro
      - ${VSMGW_SITE}/hosts/h1/keys:/site/hosts/h1/keys:ro
      - ${VSMGW_SITE}/hosts/h1/data:/site/hosts/h1/data
    networks:
      edge: {aliases: [h1-edge]}
      lmn: {aliases: [h1-lmn]}
      han: {aliases: [h1-han]}
      wan: {aliases: [h1-wan]}

  concentrator:
    <<: *service
    container_name: ${VSMGW_NAME}-concentrator
    command: [concentrator, /site]
    environment:
      VSMGW_BIND_WAN: concentrator-wan,concentrator-edge
      VSMGW_BIND_OPS: concentrator-edge
    ports: ["${VSMGW_CONCENTRATOR_WAN}", "${VSMGW_CONCENTRATOR_OPS}"]
    volumes:
      - ${VSMGW_SITE}/vsmgw.toml:/site/vsmgw.toml:ro
      - ${VSMGW_SITE}/public:/site/public:ro
      - ${VSMGW_STORE:-/dev/null}:/site/store:ro
      - ${VSMGW_SITE}/concentrator/keys:/site/concentrator/keys:ro
      - ${VSMGW_SITE}/concentrator/data:/site/concentrator/data
    networks:
      edge: {aliases: [concentrator-edge]}
      wan: {aliases: [concentrator-wan]}

networks:
  # Internal networks publish no ports, so this one does. Containers on it cannot reach each other.
  edge:
    name: ${VSMGW_NAME}-edge
    labels: &labels
      vsmgw.site: ${VSMGW_NAME}
    driver_opts: {com.docker.network.bridge.enable_icc: "false"}
  lmn: {name: "${VSMGW_NAME}-lmn", labels: *labels, internal: true}
  han: {name: "${VSMGW_NAME}-han", labels: *labels, internal: true}
  wan: {name: "${VSMGW_NAME}-wan", labels: *labels, internal: true}
