"""The data concentrator: takes signed batches from gateway hosts, and stores each reading once."""
