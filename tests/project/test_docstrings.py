"""Every public name has its arguments, result, errors and an example, which pytest runs."""

import ast
import builtins
import dataclasses
import doctest
import importlib
import inspect
import re

import pytest
from public_names import PUBLIC

from psijax import agent


def public():
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield f"{module.__name__}.{name}", value
            for method, member in vars(value).items() if inspect.isclass(value) else ():
                if method[0] != "_" and inspect.isfunction(inspect.unwrap(member)):
                    yield f"{module.__name__}.{name}.{method}", getattr(value, method)


NAMES = dict(public())


def section(value, heading):
    found = re.search(rf"^{heading}:\n((?: .*\n?|\n)+)", inspect.getdoc(value), re.M)
    return found[1] if found else ""


def listed(value, heading):
    return re.findall(r"^    (\w+): \S", section(value, heading), re.M)


@pytest.mark.parametrize("name", NAMES)
def test_arguments_and_results_are_described(name):
    value = NAMES[name]
    if inspect.isclass(value) and section(value, "Args"):
        assert listed(value, "Args") == list(inspect.signature(value).parameters)
        assert listed(value, "Attributes") == [
            each
            for each, member in vars(value).items()
            if isinstance(member, property) and each[0] != "_"
        ]
    elif inspect.isclass(value) and issubclass(value, Exception):
        assert issubclass(value, ValueError)  # which earlier releases raised, and programs catch
    elif inspect.isclass(value):
        fields = (
            value._fields
            if issubclass(value, tuple)
            else [f.name for f in dataclasses.fields(value)]
        )
        attributes = listed(value, "Attributes")
        assert attributes
        assert set(attributes) <= {*fields, *dir(value)}
        # A pytree's fields belong to its algorithm.
        assert hasattr(value, "nbytes") or {f for f in fields if f[0] != "_"} <= set(attributes)
    else:
        signature = inspect.signature(value)
        assert listed(value, "Args") == [each for each in signature.parameters if each != "self"]
        assert bool(section(value, "Returns")) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [name for name in NAMES if section(NAMES[name], "Args")])
def test_whatever_takes_arguments_says_what_it_raises(name):
    errors = listed(NAMES[name], "Raises")
    assert errors
    for error in errors:
        assert issubclass(getattr(builtins, error, None) or getattr(agent, error), Exception)
    assert not re.search(r"^    \w+: (As for|Likewise)", section(NAMES[name], "Args"), re.M)


@pytest.mark.parametrize("name", NAMES)
def test_the_example_shows_a_result_and_can_be_pasted(name):
    examples = doctest.DocTestParser().get_examples(section(NAMES[name], "Examples"))
    assert any(example.want for example in examples)
    source = "".join(example.source for example in examples)
    assert inspect.isclass(NAMES[name]) or f".{name.rsplit('.')[-1]}(" in source
    nodes = list(ast.walk(ast.parse(source)))
    used = {node.id for node in nodes if isinstance(node, ast.Name)}
    made = {
        node.id
        for node in nodes
        if isinstance(getattr(node, "ctx", 0), ast.Store) and isinstance(node, ast.Name)
    }
    for attribute in ("asname", "name", "arg"):
        made |= {getattr(node, attribute, None) for node in nodes}
    assert used - made - set(dir(builtins)) == set()
