"""The harness's commands. They join `vsmgw` through entry points, and import lazily."""
