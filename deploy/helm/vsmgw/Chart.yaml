apiVersion: v2
name: vsmgw
description: A virtual smart meter gateway site, with replicated shards and concentrators on an existing PostgreSQL
type: application
version: 0.2.0
appVersion: "0.2.0"
# The preStop hook's `sleep` needs 1.30.
kubeVersion: ">=1.30.0-0"
keywords: [smart-meter, mqtt, gateway]
