"""The studies of the five papers, run through the sensor over many seeds: python -m benchmarks.papers."""
