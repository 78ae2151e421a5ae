"""Time and peak memory: `python -m benchmarks.performance` writes docs/performance.md."""
