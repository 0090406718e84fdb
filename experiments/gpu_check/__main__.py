"""`python -m experiments.gpu_check`."""

import os
import sys

from .report import main

if __name__ == "__main__":
    # A benchmark may start processes that share the GPU, and JAX would take most of its memory for the first.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    sys.exit(main(sys.argv[1:]))
