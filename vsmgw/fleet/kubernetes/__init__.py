"""A site whose replicas Helm runs on Kubernetes, from deploy/helm/vsmgw.

Nothing here talks to Kubernetes. The replicas report to the database, and commands read that.
"""

# The key in ORCHESTRATORS.
KIND = "kubernetes"
