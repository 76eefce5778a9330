"""Everything says what it does, and the examples of what users call are right."""

import ast
import doctest
import inspect

import gymnasium
import pytest
from helpers import ROOT

import microgym
from microgym.envs.base import Described
from microgym.envs.env import MicrogridEnv
from microgym.envs.vector import MicrogridVectorEnv

PUBLIC = [getattr(microgym, name) for name in microgym.__all__]
PUBLIC += [MicrogridEnv, MicrogridVectorEnv, Described.encode]
each_public = pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)


def undocumented(node, name):
    if not ast.get_docstring(node):
        yield name
    for each in node.body if not isinstance(node, ast.FunctionDef) else ():
        is_public = isinstance(each, ast.FunctionDef) and not each.name.startswith("_")
        if is_public or isinstance(each, ast.ClassDef):
            yield from undocumented(each, f"{name}:{each.name}")


def test_every_module_class_and_public_function_has_a_docstring():
    paths = (ROOT / "microgym").rglob("*.py")
    assert [n for p in paths for n in undocumented(ast.parse(p.read_bytes()), p.name)] == []


@each_public
def test_its_example_runs(thing):
    names = {"gymnasium": gymnasium, "microgym": microgym}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize(
    "function", [*filter(inspect.isfunction, PUBLIC)], ids=lambda f: f.__name__
)
def test_a_function_explains_its_arguments_result_and_errors(function):
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    wanted = [f"{name}:" for name in [*names, "Args", "Returns", "Raises"]]
    assert [words for words in wanted if words not in function.__doc__] == []
