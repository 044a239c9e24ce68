"""Record what a release offers and stores, for Testing/Releases to hold later versions to.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tools/record_release.py Testing/Releases/VERSION

That folder already holds script.py, a user's program.
"""

import argparse
import ast
import inspect
import json
import runpy
import shutil
import sys
from collections.abc import Iterator
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel

import InvTagLogic
from InvTagLogic.cli.main import COMMANDS, main
from InvTagLogic.solver.presets import PRESETS

PUBLIC_IN_SOLVER = ("InvTagLogic.solver.presets", "InvTagLogic.solver.cost")
# The solver's building blocks keep their names. Their arguments follow the method.
NAMES_ONLY = ("InvTagLogic.physics", "InvTagLogic.motion")


def defined(body: list[ast.stmt]) -> Iterator[tuple[str, ast.stmt]]:
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (part for part in ast.walk(node) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
            comprehended = {id(part) for part in ast.walk(node.value)} if node.value else set()
            names = [part.id for part in stored if id(part) not in comprehended]
        else:
            names = []
        yield from ((name, node) for name in names if not name.startswith("_"))


def arguments(member: object) -> str:
    """Such as "(study, preset=, *, seed=)", or nothing for what is not called."""
    try:
        signature = inspect.signature(member)
    except (TypeError, ValueError):
        return ""
    bare = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in signature.parameters.values()
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "")


def names() -> Iterator[str]:
    root = Path(InvTagLogic.__file__).parent
    for file in sorted(root.rglob("*.py")):
        path = ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        yield path
        if path.startswith("InvTagLogic.solver") and path not in PUBLIC_IN_SOLVER:
            continue
        module, nodes = import_module(path), dict(defined(ast.parse(file.read_text()).body))
        for name in dict.fromkeys([*nodes, *getattr(module, "__all__", [])]):
            node, member = nodes.get(name), getattr(module, name)
            is_called = isinstance(node, ast.FunctionDef | ast.ClassDef) and not path.startswith(NAMES_ONLY)
            yield f"  {name}{arguments(member) if is_called else ''}"
            if is_called and isinstance(node, ast.ClassDef):
                methods = (method for method, part in defined(node.body) if isinstance(part, ast.FunctionDef))
                yield from (f"  {name}.{one}{arguments(getattr(member, one))}" for one in dict.fromkeys(methods))


def flags(command: str) -> dict[str, list[str]]:
    """Each flag, with its choices."""
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"InvTagLogic.cli.{command.replace('-', '_')}").add_arguments(parser)
    return {flag: list(map(str, action.choices or [])) for action in parser._actions for flag in action.option_strings}


def store(folder: Path) -> None:
    def invtag(words: str) -> None:
        if main(words.split()):
            sys.exit(1)

    invtag("simulate head --size 28 30 26 --frames 2 --tag-mm 7 --tag-flip 90 --motion 1.5 --noise 0.01 --seed 1")
    invtag("simulate heart --body ventricle --size 80 80 16 --frames 3 --seed 1")
    invtag(f"train-prior --ellipsoids --widths 4 6 8 --patch 24 --steps 400 --out {folder}/prior.safetensors")
    (folder / "prior.safetensors.png").unlink()
    (folder / "scans").mkdir()
    for file in Path("head/tagged").iterdir():
        nibabel.save(nibabel.load(file), folder / "scans" / f"{file.name}.gz", dtype="uint8")
    invtag(f"reconstruct {folder}/scans --out {folder}/volume --uncertainty --set calibration_side=24")
    invtag(f"reconstruct heart/tagged --out {folder}/slice")


if __name__ == "__main__":
    out = Path(sys.argv[1]).absolute()
    (out / "names.txt").write_text("\n".join(names()) + "\n")
    with TemporaryDirectory() as scratch, chdir(scratch):
        Path("stored").mkdir()
        store(Path("stored"))
        shutil.make_archive(str(out / "stored"), "zip", "stored")
        with chdir("stored"):
            figures = runpy.run_path(str(out / "script.py"))["figures"]
    recorded = {
        "flags": {command: flags(command) for command in COMMANDS},
        "settings": {name: preset.settings() for name, preset in PRESETS.items()},
        "figures": figures,
    }
    sections = (
        f' "{name}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in section.items()) + "\n }"
        for name, section in recorded.items()
    )
    (out / "recorded.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
