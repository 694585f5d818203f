"""One module per meter format: bytes in, readings out, without I/O."""
