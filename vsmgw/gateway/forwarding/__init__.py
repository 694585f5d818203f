"""Sends the journal's readings to the concentrator."""
