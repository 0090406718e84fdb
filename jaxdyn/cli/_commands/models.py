"""`jaxdyn models`."""

import dataclasses
import inspect

from .._app import app
from .._loading import built_in_models


@app.command()
def models() -> None:
    """List the built-in models and their parameters."""
    for name, cls in built_in_models().items():
        settings = (
            field.name if field.default is dataclasses.MISSING else f"{field.name}={field.default}"
            for field in dataclasses.fields(cls)
        )
        print(f"{name}\n    {(inspect.getdoc(cls) or '').splitlines()[0]}\n    {' '.join(settings)}")
