"""Where the `jaxdyn` command starts. It lies outside the package, since it must act before the package is imported."""

import os


def main() -> None:
    """Run the command line."""
    # Asked for 64 bits in this way, `import jaxdyn` need not import JAX, which would take `--help` two seconds.
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    from jaxdyn import cli

    cli.main()
