"""`vsmgw plan service`: a service whose layers fail, age and recover."""
