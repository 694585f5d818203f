# docs/guides/deploy/kubernetes.md explains these values.

# `vsmgw helm-values SITE` prints this part. Do not write it by hand.
site: {}

# `vsmgw helm-values SITE --image IMAGE` prints the first three.
image:
  repository: ""
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The start of every object's name. By default, the release's name.
fullnameOverride: ""

# A Secret with the keys `store` (from `vsmgw store secret`) and `probe` (from `vsmgw probe-secret`).
existingSecret: vsmgw

database:
  # A Secret or a ConfigMap with the CA of PostgreSQL's certificate. It replaces the URL's sslrootcert.
  ca:
    secretName: ""
    configMapName: ""
    key: ca.crt

# `resources` is laid over what the chart works out from the number of gateways.
gateway:
  # Of each shard.
  replicas: 2
  resources: {}
concentrator:
  replicas: 2
  resources: {}
observer:
  replicas: 2
  # Names the release in the failure log, in place of the site's label or the version.
  label: ""
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}

# What replicas listen on. Use "::" if pods have IPv6 addresses.
bindAddress: 0.0.0.0
# How long a replica that is being removed goes on serving, while the nodes drop its endpoint.
drainSeconds: 5
# How long a new pod must be ready before an old one stops.
minReadySeconds: 5

# The Services for clients. Each interface may have its own `type`, `annotations`,
# `loadBalancerClass` and `loadBalancerSourceRanges`.
service:
  type: ClusterIP
  # Local keeps the client's address.
  externalTrafficPolicy: Local
  # With NodePort, each node port is the site's port. If false, Kubernetes chooses them.
  siteNodePorts: true
  lmn: {}
  han: {}
  wan: {}

# Who may connect to each interface, as NetworkPolicy peers. An empty list admits nobody.
# The site's own pods always reach what they need.
networkPolicy:
  enabled: true
  lmn:
    from: &anyone
      - ipBlock: {cidr: 0.0.0.0/0}
      - ipBlock: {cidr: "::/0"}
  han:
    from: *anyone
  wan:
    from: *anyone
  ops:
    from:
      - namespaceSelector:
          matchLabels: {kubernetes.io/metadata.name: monitoring}

podDisruptionBudget:
  enabled: true

# These two need the Prometheus Operator. `labels` are those that your Prometheus selects by.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# The rest applies to all pods.
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Each service's pods are spread over the values of these node labels. A node must have all of them to count.
topologySpread:
  keys: [kubernetes.io/hostname]
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
