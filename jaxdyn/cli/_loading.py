"""From the words of a command line to a model."""

import dataclasses
import importlib
import importlib.util
import inspect
import json
import pkgutil
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import models
from .._core.text import suggest

if TYPE_CHECKING:
    from ..dynamics._parameters import Parametrised

USER_FILES: set[str] = set()  # so that an error can be traced to the user's own line


def built_in_models() -> dict[str, type["Parametrised"]]:
    """The models of the papers, by the names that the command line takes."""
    found = {}
    for entry in pkgutil.iter_modules(models.__path__):
        if not entry.name.startswith("_"):
            module = importlib.import_module(f"{models.__name__}.{entry.name}")
            found |= {f"{entry.name}.{name}": cls for name, cls in _models_in(module).items()}
    return found


def load_model(name: str, settings: Sequence[str] | None = None) -> Any:
    """The model `module.Class` or `file.py:Class`, with each NAME=VALUE of `settings` applied."""
    from ..dynamics._parameters import Parametrised, check_names

    found = _from_file(name) if ":" in name or name.endswith(".py") else _built_in(name)
    values = dict(_setting(text) for text in settings or ())
    if isinstance(found, Parametrised):
        return found.replace(**values)
    accepted = inspect.signature(found).parameters
    check_names(found, values, {field.name for field in dataclasses.fields(found)} | accepted.keys())
    missing = [key for key, p in accepted.items() if p.default is p.empty and key not in values]
    if missing:
        raise ValueError(
            f"{found.__name__} has no default for {', '.join(missing)}. Use --set, or build the model in a file "
            "and name it as file.py:variable."
        )
    return found(**values)


def parse_value(text: str) -> Any:
    """A number, a list of numbers (`80,120` or `[80, 120]`), true, false, none, or else the text itself."""
    word = text.strip()
    if word.lower() in ("true", "false", "none"):
        return {"true": True, "false": False, "none": None}[word.lower()]
    if "," in word or word.startswith("["):
        try:
            return json.loads(word) if word.startswith("[[") else [float(x) for x in word.strip("[]()").split(",")]
        except ValueError:
            return word
    for convert in (int, float):
        try:
            return convert(word)
        except ValueError:
            continue
    return word


def parse_by_guild(text: str) -> Any:
    """`plant=0.5,grazer=0.3,0.1` as a dict by guild. Text with no names is read by `parse_value`."""
    first, *parts = re.split(r"(?:^|[,; ]+)(\w+) *=", text.strip())
    return (
        parse_value(text) if first or not parts else dict(zip(parts[::2], map(parse_value, parts[1::2]), strict=True))
    )


def long_run(model: Any, seed: int | None, duration: float | None) -> dict[str, Any]:
    """The options `key` and `duration` of the evolutionary verbs."""
    import jax

    from ..evolution._guild import is_random

    return {"key": jax.random.key(seed or 0) if is_random(model) else None, "duration": duration}


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ValueError(f"--set takes NAME=VALUE, not {text!r}.")
    return name.strip(), parse_value(value)


def _built_in(name: str) -> type["Parametrised"]:
    known = built_in_models()
    if name not in known:
        raise ValueError(f"There is no model {name!r}. {suggest(name, known)} Name your own as file.py:Class.")
    return known[name]


def _from_file(name: str) -> Any:
    from ..dynamics._parameters import Parametrised

    file, wanted = (name, "") if name.endswith(".py") else name.rsplit(":", 1)
    path = Path(file).expanduser().resolve()
    spec = importlib.util.spec_from_file_location(f"_jaxdyn_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"There is no Python file {file}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    USER_FILES.add(str(path))
    sys.path.append(str(path.parent))  # the file may import its neighbours
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        message = f"{file} does not import: {type(error).__name__}: {error}"
        raise ValueError(message).with_traceback(error.__traceback__) from error
    classes = _models_in(module)
    if not wanted and len(classes) == 1:
        return next(iter(classes.values()))
    if not wanted:
        raise ValueError(f"Say which model, as in {file}:Class. It defines: {', '.join(classes) or 'none'}.")
    found = getattr(module, wanted, None)
    if not (isinstance(found, Parametrised) or (isinstance(found, type) and issubclass(found, Parametrised))):
        raise ValueError(f"{file} has no model {wanted!r}. {suggest(wanted, classes)}")
    return found


def _models_in(module: Any) -> dict[str, type["Parametrised"]]:
    from ..dynamics._parameters import Parametrised

    return {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type)
        and issubclass(value, Parametrised)
        and value.__module__ == module.__name__
        and not name.startswith("_")
    }
