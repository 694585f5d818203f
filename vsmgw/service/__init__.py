"""What both services are made of: logs, metrics, listeners and a life cycle."""
