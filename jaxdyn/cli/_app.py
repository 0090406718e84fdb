"""The Typer application, and the options that its commands have in common."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model from `jaxdyn models`, or your own as file.py:Class.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, as in m=0.15 or K=80,120.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table; --json FILE writes it.")]
FigurePath = Annotated[Path | None, typer.Option("--out", help="Where to save the figure (.png, .pdf or .svg).")]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]
Duration = Annotated[
    float | None, typer.Option(help="The length of the runs that give fitness, for random or chaotic residents.")
]


class JsonCommand(TyperCommand):
    """A command with `--json [FILE]`. Typer has no option whose value may be left out, so FILE is a left-over word."""

    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta["after --json"] = [word for before, word in itertools.pairwise(args) if before == "--json"]
        return super().parse_args(ctx, args)


def json_file(context: typer.Context) -> Path | None:
    """The FILE of `--json FILE`. Any other left-over word is refused."""
    for word in context.args:
        if "=" in word:
            raise ValueError(f"Unexpected argument {word!r}. Each parameter needs its own --set.")
    if context.args and context.args != context.meta["after --json"][-1:]:
        raise ValueError(f"Unexpected argument {context.args[-1]!r}. Give one model, and a FILE right after --json.")
    return Path(context.args[0]) if context.args else None


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxdyn {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Differentiable eco-evolutionary modelling."""
