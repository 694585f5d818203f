"""The harness: load, experiments, faults, the checker and the demo."""
