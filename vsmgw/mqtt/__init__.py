"""The server's side of MQTT 3.1.1 and 5, for intake alone. Bytes in, events out, no I/O."""
