"""Where campaigns and benchmarks run. Start with `interface.py`."""
