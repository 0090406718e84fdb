"""Run the benchmarks, all or those named, into one table. Each has a process of its own, so that memory is its own."""

import concurrent.futures
import multiprocessing
import sys

from ._harness import benchmark_names, print_rows, rows_of

if __name__ == "__main__":
    known = benchmark_names()
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Known: {', '.join(known)}.")
    rows = []
    for name in sys.argv[1:] or known:
        print(f"Running {name}", file=sys.stderr, flush=True)
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows += pool.submit(rows_of, name).result()
    print_rows(rows)
