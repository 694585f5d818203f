"""`vsmgw plan capacity`: a town's servers, and their losses, latency, sites and cost."""
