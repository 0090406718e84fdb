"""Compare every batched path on this machine's device with the CPU's answer, and run the benchmarks."""
