"""The public names, parameters and flags of the petrecon that is installed.

At a release, store them:  python tests/public_surface.py > tests/stored/surface-COMMIT.json
"""

import dataclasses
import importlib
import inspect
import json

import typer

PACKAGES = [
    "geometry",
    "data",
    "projection",
    "proximal",
    "reconstruction",
    "corrections",
    "kinetics",
    "simulation",
    "io",
    "report",
    "errors",
    "jobs",
]
MADE_FOR_THE_USER = ("Sinograms", "Counts", "Truth", "Phantom", "InputFunction", "Fit", "Comparison")


def parameters(function):
    """Each as `name`, `name=default`, `*name` or `**name`, with a lone `*` before those taken by keyword only."""
    listed = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(text.startswith("*") for text in listed):
            listed.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        listed.append(stars + each.name + ("" if each.default is each.empty else f"={each.default!r}"))
    return listed


def names():
    """By dotted name: the parameters of what can be called, and None for what cannot."""
    found = {}
    for package in ("petrecon", *(f"petrecon.{each}" for each in PACKAGES)):
        module = importlib.import_module(package)
        for name in module.__all__:
            thing, dotted = getattr(module, name), f"{package}.{name}"
            is_class = inspect.isclass(thing) and not issubclass(thing, BaseException)
            has_signature = inspect.isfunction(thing) or (is_class and name not in MADE_FOR_THE_USER)
            found[dotted] = parameters(thing) if has_signature else None
            if is_class:
                fields = [each.name for each in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
                for member in (each for each in (*dir(thing), *fields) if not each.startswith("_")):
                    value = getattr(thing, member, None)
                    found[f"{dotted}.{member}"] = (
                        parameters(value) if inspect.isroutine(value) and callable(value) else None
                    )
    return found


def flags():
    """By "command --flag" or "command ARGUMENT": what it takes, and whether it must be given."""
    from petrecon.cli.app import app

    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            takes = "nothing" if getattr(each, "is_flag", False) else "values" if each.multiple else "a value"
            found |= {f"{name} {flag}": [takes, "required" if each.required else "optional"] for flag in each.opts}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in (names() | flags()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
