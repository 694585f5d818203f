"""Benchmarks. Rounds are interleaved, so that a noisy minute hits every case alike."""
