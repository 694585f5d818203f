"""The side of an administrator or a controller: signs commands, and follows them."""
