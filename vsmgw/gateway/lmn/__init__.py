"""The local metrological network (LMN): where meters deliver their readings."""
