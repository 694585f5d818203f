"""Runs a site on this machine, as processes or containers, and supervises it."""
