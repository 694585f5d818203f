"""M-Bus and OMS, by wire and by radio."""
