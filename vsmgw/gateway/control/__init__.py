"""Carries out the administrator's commands, and controls devices (CLS)."""
