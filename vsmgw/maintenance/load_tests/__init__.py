"""Lends a running site gateways for a load test, and takes them away again.

Theory of operation

A load test's readings take the same way as real ones, up to the concentrator's store, so the intake
knows nothing of them. They are told apart by their ids (`vsmgw.metering.load_tests`) wherever data
leaves: the head end gets none, a `Query` finds them only by name, the lists of meters leave them
out, and their gateways take no command, and so no profile. None of this depends on the test's
process, or on anything that a restore could lose.

- `session` has the test's lock and its gateways. The lock's file stays until all is removed, so a
  file that nobody holds shows that a test was cut off.
- `removal` deletes the gateways from the journals, the registry and the store. It can be repeated.
- `legacy` knows the gateways that 0.1.0 left behind. Their ids are ordinary ones, so they count as
  real until their readings prove otherwise.
"""
