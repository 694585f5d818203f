"""The door: relays connections to a ready replica. It holds no secret, and never ends TLS."""
