"""The rules of CONTRIBUTING.md on what a package may use of another."""

import ast
import collections
import pathlib
import re

import jaxmot as jm

PACKAGE = pathlib.Path(jm.__file__).parent
GUIDE = pathlib.Path(__file__).parents[1] / "CONTRIBUTING.md"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.glob("_*/**/*.py")
}
# Python's own, and the field in which every cost and penalty keeps its labels for `tags_of`.
SHARED = {"_replace", "_fields", "_make", "_asdict", "_getframe", "_labels"}


def imported(module):
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                yield source if source in MODULES else (*source, alias.name), alias.name


def test_imports_point_up_the_table_of_the_guide():
    order = re.findall(r"^\| `(_\w+)` \|", GUIDE.read_text(), re.MULTILINE)
    assert set(order) == {module[0] for module in MODULES}
    for module in MODULES:
        for source, _ in imported(module):
            assert order.index(source[0]) <= order.index(module[0]), (module, source)


def test_no_imports_form_a_circle():
    needs = {module: {source for source, _ in imported(module)} for module in MODULES}
    while free := {module for module, sources in needs.items() if not sources & needs.keys()}:
        needs = {module: sources for module, sources in needs.items() if module not in free}
    assert not needs


def test_no_private_name_is_read_from_another_package():
    defined, read = collections.defaultdict(set), set()
    for (package, *_), tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[package].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[package].add(node.id)
            elif isinstance(node, ast.Attribute):
                if ast.unparse(node.value) not in ("self", "super()"):
                    read.add((package, node.attr))
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                read.add((package, str(getattr(node.args[1], "value", ""))))
    private = {x for x in read if re.match(r"_[a-z]", x[1]) and x[1] not in SHARED}
    assert {(package, name) for package, name in private if name not in defined[package]} == set()
    assert not [name for module in MODULES for _, name in imported(module) if name.startswith("_")]
