"""What every service is made of: a life cycle, listeners, HTTPS, limits, logs and metrics."""
