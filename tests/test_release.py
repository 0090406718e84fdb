"""Whatever a release made public stays: each name, each argument in its place, each result field, each flag.

`released.json` lists the interface of commit 332bb06. Add a later release to it, and never take an entry out.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))


def look_up(path):
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return sorted(name for name in {*dir(cls), *fields} if not name.startswith("_"))


def arguments(function):
    """Each argument as [name, whether it may be given by position, its default as text]."""
    return [
        [p.name, p.kind is not p.KEYWORD_ONLY, None if p.default is p.empty else repr(p.default).split(" at 0x")[0]]
        for p in inspect.signature(function).parameters.values()
    ]


def flags(command):
    from typer.main import get_command

    from jaxdyn.cli._app import app

    group = get_command(app)
    parameters = (group.commands[command] if command else group).params
    return sorted(flag for each in parameters for flag in (*each.opts, *each.secondary_opts))


def test_every_name_is_there():
    for path in RELEASED["names"]:
        assert look_up(path) is not None, path


@pytest.mark.parametrize("path", RELEASED["members"])
def test_classes_keep_their_fields_and_methods(path):
    assert set(RELEASED["members"][path]) <= set(members(look_up(path)))


def test_calls_keep_their_arguments():
    for path, then in RELEASED["arguments"].items():
        now = arguments(look_up(path))
        positional = [name for name, by_position, _ in then if by_position]
        assert [name for name, by_position, _ in now if by_position][: len(positional)] == positional, path
        defaults = {name: default for name, _, default in now}
        for name, _, default in then:
            assert name in defaults and default in (None, defaults.pop(name)), (path, name)
        assert None not in defaults.values(), f"{path} has a new argument with no default"


def test_statuses_keep_their_codes():
    import jaxdyn as jd

    assert {code: jd.Status(int(code)).name for code in RELEASED["statuses"]} == RELEASED["statuses"]


def test_commands_keep_their_flags(command):
    assert command("--help")[0] == 0
    for name, then in RELEASED["flags"].items():
        assert set(then) <= set(flags(name)), name


def test_a_whole_result_gives_a_sweep_the_same_variables():
    """A sweep stores each public field that is not None, so one more would keep an old store from resuming."""
    for path, then in RELEASED["members"].items():
        if dataclasses.is_dataclass(cls := look_up(path)) and ".models." not in path:
            fields = {field.name for field in dataclasses.fields(cls) if field.default is not None}
            assert {name for name in fields if not name.startswith("_")} <= set(then), path
