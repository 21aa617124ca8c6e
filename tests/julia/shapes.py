"""Follows a problem's fields and shapes through a model's syntax tree. Nothing is solved.

A named tuple is a dict, and an array is only its shape. A condition on the problem's own numbers
picks its branch; any other takes both. A loop's body is read once.
"""

import operator
from dataclasses import dataclass, is_dataclass

import numpy as np

from speso.arrays import Indices
from speso.engines.jump_values import field_types

from . import shape_rules as rules
from .shape_rules import SCALAR, Array, FaultError, require
from .source import arguments, definition, parts, text

_EXACT = {
    "+": operator.add,
    "-": operator.sub,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "&&": operator.and_,
}


class Record(dict):
    """The fields of a Python dataclass."""

    kind = None


@dataclass
class _Function:
    file: str
    node: object
    scope: dict


class _ReturnError(Exception):
    pass


def described(value, kind=None, only=None):
    """What the check knows of a problem or a solution."""
    if is_dataclass(value):
        types = field_types(type(value))
        record = Record({n: described(getattr(value, n), types[n]) for n in only or types})
        record.kind = type(value)
        return record
    if kind in (int, float, bool, str):
        return kind(value)
    return Array(value.shape, int(np.max(value, initial=-1)) + 1 if kind == Indices else None)


class Tracer:
    """`read` collects the fields that were read, and `reached` the statements that were."""

    def __init__(self, source):
        self.source, self.read, self.reached, self.file = source, set(), set(), None

    def function(self, name):
        require(name in self.source.functions, f"Speso.jl has no function {name}")
        return _Function(*self.source.functions[name], {})

    def check(self, model, problem, solution):
        """Raise `FaultError` unless the twin takes `problem` to the fields of `solution`."""
        given = {"optimizer": SCALAR, "time_limit": SCALAR}
        found = self.call(self.function(model.name), [described(problem)], given)
        wanted = described(solution)
        differing = sorted(found.keys() ^ wanted.keys())
        require(not differing, f"{model.name} differs from its solution in {differing}")
        for name, value in wanted.items():
            mine, theirs = rules.shape(found[name]), rules.shape(value)
            require(mine == theirs, f"{model.name} returns {name} as {mine}, not {theirs}")

    def call(self, function, positional, keywords):
        name, parameters, body = definition(function.node)
        names, options = arguments(parameters)
        require(len(names) == len(positional), f"{name} takes {len(names)} arguments")
        scope = function.scope | {text(parts(option)[0]): SCALAR for option in options}
        require(keywords.keys() <= scope.keys(), f"{name} does not take {sorted(keywords)}")
        scope |= dict(zip(map(text, names), positional, strict=True)) | keywords
        caller, self.file = self.file, function.file
        try:
            return self.block(body, scope)
        except _ReturnError as returned:
            return returned.args[0]
        finally:
            self.file = caller

    def block(self, statements, scope):
        value = None
        for node in statements:
            self.reached.add((self.file, node.start_point.row + 1))
            try:
                value = self.value(node, scope)
            except FaultError as fault:
                if ".jl:" in str(fault):
                    raise
                raise FaultError(f"{self.file}:{node.start_point.row + 1}: {fault}") from None
        return value

    def value(self, node, scope):
        if node.type in ("operator", "string_literal", "float_literal", "boolean_literal"):
            return text(node).strip('"') if node.type == "string_literal" else SCALAR
        require(hasattr(self, node.type), f"the shape check cannot read a {node.type}")
        return getattr(self, node.type)(node, scope)

    def values(self, nodes, scope):
        return [self.value(node, scope) for node in nodes]

    def named(self, nodes, scope):
        ends = [parts(node) or [node] for node in nodes]
        return {text(end[0]): self.value(end[-1], scope) for end in ends}

    def field(self, record, name):
        require(isinstance(record, dict) and name in record, f"there is no field {name}")
        self.read.add((getattr(record, "kind", None), name))
        return record[name]

    def bind(self, target, value, scope):
        if target.type == "identifier":
            scope[text(target)] = value
        elif target.type == "index_expression":
            rules.same(self.value(target, scope), value)
        elif names := arguments(target)[1]:
            scope |= {text(name): self.field(value, text(name)) for name in names}
        else:
            fits = isinstance(value, tuple) and len(value) == len(parts(target))
            require(fits, f"{text(target)} does not match its value")
            for part, item in zip(parts(target), value, strict=True):
                self.bind(part, item, scope)

    def iterate(self, bindings, scope):
        """The scope inside a loop, and the shape that it runs over."""
        inner, sizes = dict(scope), ()
        for binding in bindings:
            over = self.value(parts(binding)[-1], inner)
            arrays = over if isinstance(over, tuple) else (over,)
            require(all(map(rules.shape, arrays)), "a loop runs over a number")
            items = tuple(Array((), array.top, array.whole) for array in arrays)
            self.bind(parts(binding)[0], items if isinstance(over, tuple) else items[0], inner)
            sizes += arrays[0].shape
        return inner, sizes

    # One method for each kind of node.

    def integer_literal(self, node, scope):
        return int(text(node))

    def identifier(self, node, scope):
        name = text(node)
        require(name in scope or name in ("Inf", "nothing", "isfinite"), f"{name} has no value yet")
        return scope.get(name, SCALAR)

    def field_expression(self, node, scope):
        if text(node).startswith(("JuMP.", "MOI.")):
            return SCALAR
        owner, name = parts(node)
        return self.field(self.value(owner, scope), text(name))

    def parenthesized_expression(self, node, scope):
        return self.value(parts(node)[0], scope)

    def adjoint_expression(self, node, scope):
        return rules.transposed(self.value(parts(node)[0], scope))

    def unary_expression(self, node, scope):
        return rules.same(self.value(parts(node)[1], scope))

    def binary_expression(self, node, scope):
        left, _, right = self.values(parts(node), scope)
        sign = text(parts(node)[1])
        if sign in _EXACT and all(isinstance(x, int | float | str) for x in (left, right)):
            return _EXACT[sign](left, right)
        if sign.startswith("."):
            return rules.broadcast(left, right)
        if sign == "*" and rules.shape(left) and rules.shape(right):
            return rules.times(left, right)
        return rules.same(left, right) if sign in "+-" else rules.scalar(left, right)

    def range_expression(self, node, scope):
        start, stop = self.values(parts(node), scope)
        require(start != 0, "positions are counted from 1")
        if start == 1 and isinstance(stop, int):
            return rules.span(stop)
        return Array((stop - start + 1,), stop)

    def ternary_expression(self, node, scope):
        condition, *branches = parts(node)
        holds = self.value(condition, scope)
        if isinstance(holds, bool):
            return self.value(branches[not holds], scope)
        return rules.same(*self.values(branches, scope))

    def tuple_expression(self, node, scope):
        positional, keywords = arguments(node)
        return self.named(keywords, scope) if keywords else tuple(self.values(positional, scope))

    open_tuple = tuple_expression

    def vector_expression(self, node, scope):
        items = self.values(parts(node), scope)
        rules.scalar(*items)
        return Array((len(items),))

    def comprehension_expression(self, node, scope):
        body, clause = parts(node)
        inner, sizes = self.iterate(parts(clause), scope)
        rules.scalar(self.value(body, inner))
        return Array(sizes)

    def index_expression(self, node, scope):
        owner, brackets = parts(node)
        if brackets.type == "comprehension_expression":
            return self.value(brackets, scope)
        array, indices = self.value(owner, scope), parts(brackets)
        sizes, kept = rules.shape(array), ()
        if sizes and self.values(indices[:1], scope | {"end": sizes[0]}) == [Array((), -1)]:
            return SCALAR  # `eachindex` of a matrix
        require(len(sizes) == len(indices), f"{text(owner)} has {len(sizes)} axes")
        for index, size in zip(indices, sizes, strict=True):
            if text(index) == ":":
                kept += (size,)
            else:
                positions = self.value(index, scope | {"end": size})
                rules.within(positions, size)
                kept += rules.shape(positions)
        return Array(kept, array.top)

    def call_expression(self, node, scope):
        callee, given = parts(node)
        name, (positional, keywords) = text(callee), arguments(given)
        positional, keywords = self.values(positional, scope), self.named(keywords, scope)
        if name in scope:
            require(isinstance(scope[name], _Function), f"{name} is not a function")
            return self.call(scope[name], positional, keywords)
        if name.startswith("JuMP.") or callee.type == "operator":
            return rules.scalar(*positional)
        if rule := (rules.HELPERS | rules.BASE).get(name):
            try:
                return rule(*positional, **keywords)
            except TypeError as error:
                raise FaultError(f"{name} cannot take these arguments ({error})") from None
        return self.call(self.function(name), positional, keywords)

    def broadcast_call_expression(self, node, scope):
        return rules.broadcast(*self.values(parts(parts(node)[1]), scope))

    def macrocall_expression(self, node, scope):
        model, *middle, body = parts(parts(node)[1])
        self.value(model, scope)
        indexed = middle and middle[0].type == "vector_expression"
        inner, sizes = self.iterate(parts(middle[0]) if indexed else [], scope)
        rules.scalar(self.value(body, inner))
        return Array(sizes)

    def assignment(self, node, scope):
        target, _, value = parts(node)
        self.bind(target, self.value(value, scope), scope)

    def compound_assignment_expression(self, node, scope):
        target, _, value = self.values(parts(node), scope)
        rules.fitted(target, value)

    def function_definition(self, node, scope):
        scope[definition(node)[0]] = _Function(self.file, node, scope)

    def return_statement(self, node, scope):
        raise _ReturnError(self.value(parts(node)[0], scope))

    def for_statement(self, node, scope):
        bindings = [item for item in parts(node) if item.type == "for_binding"]
        self.block(parts(node)[len(bindings) :], self.iterate(bindings, scope)[0])

    def if_statement(self, node, scope):
        clauses = [item for item in parts(node) if item.type.endswith("_clause")]
        for clause in (node, *clauses):
            body = [item for item in parts(clause) if item not in clauses]
            holds = True if clause.type == "else_clause" else self.value(body.pop(0), scope)
            rules.scalar(holds)
            if holds is not False:
                self.block(body, scope)
            if holds is True:
                break
