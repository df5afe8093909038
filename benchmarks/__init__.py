"""Speed, memory and accuracy measurements. `make bench` writes them to docs/benchmarks.md."""
