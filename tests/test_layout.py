"""What the import contract cannot say: folders meet only through what they offer."""

import ast
from pathlib import Path

import agelogit

PACKAGE = Path(agelogit.__file__).parent


def test_a_folder_is_imported_only_through_what_it_offers():
    reaching_in = [
        f"{path.relative_to(PACKAGE)}: {node.module}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        and len(parts := node.module.split(".")) > 2
        and parts[0] == "agelogit"
        and parts[1] != path.relative_to(PACKAGE).parts[0]
        and parts[2] != "_internal"
    ]
    assert not reaching_in


def test_few_private_modules_lie_loose_and_every_folder_says_its_job():
    assert len(list(PACKAGE.glob("_[!_]*.py"))) <= 3
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
