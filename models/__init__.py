"""Reference posteriors and portfolios, for tests, examples and benchmarks."""
