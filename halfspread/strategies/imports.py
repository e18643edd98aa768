"""Reads what a file imports as it loads. Running it does not show the modules that were loaded already."""

import ast
import importlib.util
from collections.abc import Iterator


def imported_names(source: bytes, file_name: str, package: str) -> Iterator[str]:
    """With their parents. In `from a import b`, `a.b` is among them whether or not it is a module."""
    nodes: list[ast.AST] = [ast.parse(source, file_name)]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _with_parents(alias.name)
        elif isinstance(node, ast.ImportFrom) and node.level <= (package.count(".") + 1 if package else 0):
            parent = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield from _with_parents(f"{parent}.{alias.name}")
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            nodes.extend(ast.iter_child_nodes(node))


def _with_parents(name: str) -> Iterator[str]:
    while name:
        yield name
        name = name.rpartition(".")[0]
