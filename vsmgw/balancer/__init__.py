"""The balancer, whose command is `vsmgw door`: relays each connection to a ready replica.

It holds no secret, and passes TLS through untouched. A `Route` says which ports lead to which
service, a `Pool` follows that service's replicas, and a `Link` carries one connection's bytes.
"""
