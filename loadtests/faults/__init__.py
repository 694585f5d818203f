"""Faults that a campaign injects from outside. No service has a hook for them."""
