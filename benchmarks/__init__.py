"""jaxda timed beside its peers and against size. Start with `python -m benchmarks --help`."""
