"""`vsmgw plan availability`: a reliability block diagram, and what follows from it."""
