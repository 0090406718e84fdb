"""Every public function says what it takes and returns, and its example runs."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jd, jd.lattice, jd.plot)
    for name in module.__all__
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(inspect.unwrap(value))}


def test_functions_document_their_arguments_and_results():
    lacking = [
        f"{name}: {part}"
        for name, function in FUNCTIONS.items()
        for part in ("Args:", "Returns:", *inspect.signature(function).parameters)
        if part not in inspect.getdoc(function)
    ]
    assert not lacking


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example", "jd": jd, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
