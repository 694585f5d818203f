"""The gateway host: one process that serves one or many virtual gateways."""
