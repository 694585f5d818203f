"""A gateway host's journal and a concentrator's reading store."""
