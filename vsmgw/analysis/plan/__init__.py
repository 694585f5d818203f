"""The planner's files and reports, around the models of `vsmgw.reliability.plan`."""
