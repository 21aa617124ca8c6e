"""Checks that every name in Speso.jl is bound, also inside macros, where fatou does not look."""

from . import confirmed
from .source import arguments, definition, parts, text, walk

_MODULES = ("JuMP", "MOI", "SparseArrays", "Clarabel", "HiGHS", "Ipopt")
_SCOPES = ("for_statement", "try_statement", "catch_clause", "macrocall_expression")


def faults(source):
    """Each fault, as "file:line: what"."""
    known = set(source.functions)
    for tree in source.trees.values():
        for node in parts(tree):
            if node.type in ("const_statement", "struct_definition"):
                known.add(next(text(n) for n in walk(node) if n.type == "identifier"))
    found, defined = [], set()
    for file, tree in source.trees.items():
        reader = _Reader(source, file, known | confirmed.BASE, found)
        for node in walk(tree):
            if node.type == "ERROR" or node.is_missing:
                reader.report(node, "syntax error")
        for node in parts(tree):
            if function := definition(node):
                if function[0] in defined | confirmed.BASE:
                    reader.report(node, f"{function[0]} is defined twice")
                defined.add(function[0])
                reader.visit(node, set())
            elif node.type == "const_statement":
                reader.visit(parts(node)[0], set())
    return found


def _targets(node):
    """The names that a parameter list or the left side of an assignment binds."""
    if node.type == "identifier":
        return {text(node)}
    if node.type in ("index_expression", "field_expression", "macro_identifier"):
        return set()
    inner = parts(node)[:1] if node.type == "named_argument" else parts(node)
    return set().union(*map(_targets, inner))


def _keywords(argument_list):
    return {text(keyword).split("=")[0].strip() for keyword in arguments(argument_list)[1]}


def _accepts(parameters, given):
    wanted, count = arguments(parameters)[0], len(arguments(given)[0])
    takes_more = wanted[-1].type == "splat_expression"
    enough = count >= len(wanted) - 1 if takes_more else count == len(wanted)
    return enough and _keywords(given) <= _keywords(parameters)


def _assigned(statements):
    """The names that statements bind in their own scope."""
    names = set()
    for node in statements:
        if function := definition(node):
            names.add(function[0])
        elif node.type == "assignment":
            names |= _targets(parts(node)[0])
        elif node.type not in _SCOPES:
            names |= _assigned(parts(node))
    return names


class _Reader:
    def __init__(self, source, file, known, found):
        self.source, self.file, self.known, self.found = source, file, known, found

    def report(self, node, what):
        self.found.append(f"{self.file}:{node.start_point.row + 1}: {what}")

    def visit(self, node, bound):
        if function := definition(node):
            _, parameters, body = function
            for keyword in arguments(parameters)[1]:
                self.each(parts(keyword)[2:], bound)
            self.block(body, bound | _targets(parameters))
        elif special := getattr(self, node.type, None):
            special(node, bound)
        else:
            self.each(parts(node), bound)

    def each(self, nodes, bound):
        for node in nodes:
            self.visit(node, bound)

    def block(self, statements, bound):
        self.each(statements, bound | _assigned(statements))

    def identifier(self, node, bound):
        if text(node) not in bound | self.known:
            self.report(node, f"{text(node)} is not bound")

    def field_expression(self, node, bound):
        name = text(node)
        if name.split(".")[0] not in _MODULES:
            self.visit(parts(node)[0], bound)
        elif name not in confirmed.NAMES:
            self.report(node, f"{name} is not a confirmed name")
        elif name == "JuMP.dual" and self.file != "solving.jl":
            self.report(node, "only solving.jl may read a dual, since it sets the signs")

    def call_expression(self, node, bound):
        callee, given = parts(node)
        if text(callee) in bound & self.known:
            self.report(node, f"a local hides the function {text(callee)}")
        elif text(callee) in self.source.functions:
            if not _accepts(definition(self.source.functions[text(callee)][1])[1], given):
                self.report(node, f"{text(callee)} does not take these arguments")
        elif text(callee).split(".")[0] in _MODULES:
            for word in _keywords(given) - confirmed.KEYWORDS.get(text(callee), set()):
                self.report(node, f"{word} is not a confirmed keyword of {text(callee)}")
        self.each([callee, given], bound)

    def named_argument(self, node, bound):
        self.visit(parts(node)[-1], bound)

    named_field = named_argument

    def quote_expression(self, node, bound):
        """A symbol names nothing."""

    def assignment(self, node, bound):
        target, *_, value = parts(node)
        self.each([value] if _targets(target) else [target, value], bound)

    def arrow_function_expression(self, node, bound):
        parameters, body = parts(node)
        self.visit(body, bound | _targets(parameters))

    def loop(self, bindings, body, bound):
        for binding in bindings:
            self.visit(parts(binding)[-1], bound)
            bound = bound | _targets(parts(binding)[0])
        self.block(body, bound)

    def for_statement(self, node, bound):
        bindings = [item for item in parts(node) if item.type == "for_binding"]
        self.loop(bindings, parts(node)[len(bindings) :], bound)

    def comprehension_expression(self, node, bound):
        body, clause, *conditions = parts(node)
        self.loop(parts(clause), [body, *conditions], bound)

    def try_statement(self, node, bound):
        self.block(parts(node), bound)

    def catch_clause(self, node, bound):
        self.block(parts(node)[1:], bound | _targets(parts(node)[0]))

    def macrocall_expression(self, node, bound):
        """Only the anonymous forms are allowed, in which a macro binds nothing but its indices."""
        macro, given = text(parts(node)[0]), parts(parts(node)[-1])
        indices, body = [], given[1:]
        if macro not in confirmed.NAMES:
            return self.report(node, f"{macro} is not a confirmed name")
        if macro == "@constraint":
            if body and body[0].type == "vector_expression":
                indices, body = parts(body[0]), body[1:]
            relation = len(body) == 1 and body[0].type == "binary_expression"
            if not relation or text(parts(body[0])[1]) not in ("==", "<=", ">=", "in"):
                self.report(node, "a constraint needs ==, <=, >= or in")
        elif macro == "@objective":
            if len(body) != 2 or text(body.pop(0)) != "Min":
                self.report(node, "an objective must be minimised")
        elif body:
            self.report(node, "a variable must be anonymous")
        self.visit(given[0], bound)
        return self.loop(indices, body, bound)
