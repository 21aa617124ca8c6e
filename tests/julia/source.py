"""Speso.jl as syntax trees, and the models that it must mirror."""

import pkgutil
from functools import cache
from importlib import import_module

import tree_sitter
import tree_sitter_julia

import speso
from speso.engines import Model
from speso.resources import resource

PACKAGE = resource("julia_src")
_PARSER = tree_sitter.Parser(tree_sitter.Language(tree_sitter_julia.language()))


@cache
def models():
    """Every model in the package, by name."""
    found = {}
    for module in pkgutil.walk_packages(speso.__path__, "speso."):
        if module.name != "speso.__main__":
            for value in vars(import_module(module.name)).values():
                if isinstance(value, Model):
                    assert found.setdefault(value.name, value) is value, f"two of {value.name}"
    return dict(sorted(found.items()))


@cache
def parse(code):
    return _PARSER.parse(code.encode()).root_node


def text(node):
    return node.text.decode()


def parts(node):
    return [child for child in node.named_children if not child.type.endswith("comment")]


def walk(node):
    yield node
    for child in node.children:
        yield from walk(child)


def arguments(node):
    """The positional and the keyword parts of an argument list or a signature."""
    positional, keywords, after_semicolon = [], [], False
    for child in node.children:
        after_semicolon |= child.type == ";"
        if child.is_named and not child.type.endswith("comment"):
            is_keyword = after_semicolon or child.type in ("named_argument", "named_field")
            (keywords if is_keyword else positional).append(child)
    return positional, keywords


def definition(node):
    """A function's name, parameter list and statements, or None if `node` defines no function."""
    items = parts(node)
    if node.type == "function_definition":
        head, body = parts(items[0])[0], items[1:]
    elif node.type == "assignment" and items[0].type == "call_expression":
        head, body = items[0], items[2:]
    else:
        return None
    name, parameters = parts(head)
    return text(name), parameters, body


class Source:
    """The files of julia_src/src. `planted` returns a copy with one change, to test the checks."""

    def __init__(self, files=None):
        found = sorted((PACKAGE / "src").glob("*.jl"))
        self.files = files or {path.name: path.read_text(encoding="utf-8") for path in found}
        self.trees = {name: parse(code) for name, code in self.files.items()}
        self.functions = {
            defined[0]: (file, node)
            for file, tree in self.trees.items()
            for node in parts(tree)
            if (defined := definition(node))
        }

    def planted(self, file, old, new):
        assert old in self.files[file], f"{file} no longer holds {old!r}"
        return Source(self.files | {file: self.files[file].replace(old, new, 1)})
