"""Campaigns on this machine, as processes or containers, under the supervisor."""
