"""Write docs/api.md from the docstrings: python docs/api.py."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import inarx

HEAD = """# API reference

Every public name, from its docstring. `python docs/api.py` writes this page. Each model has the methods of `Model`, and
its results have those of `Results`.
"""


def markdown(thing):
    """A numpydoc docstring as Markdown."""
    text = inspect.cleandoc(thing.__doc__ or "").replace("``", "`")
    body, *sections = re.split(r"(?m)^(\w[\w ]+)\n-{3,}\n", text)
    parts = [fence(body)]
    for title, content in zip(sections[::2], sections[1::2]):
        listing = title in ("Parameters", "Attributes", "Returns", "Raises")
        parts += [f"*{title}*", as_list(content) if listing else fence(content)]
    return "\n\n".join(part.strip() for part in parts if part.strip())


def fence(text):
    def block(match):
        return f":\n\n```text\n{textwrap.dedent(match[1]).strip(chr(10))}\n```\n\n"

    return re.sub(r"::\n\n((?: {4}.*\n*)+)", block, text)


def as_list(text):
    items = []
    for head, body in re.findall(r"(?m)^(\S.*)\n?((?: {4}.*\n*)*)", text):
        name, _, kind = head.partition(" : ")
        meaning = " ".join(body.split())
        items.append(f"- `{name}`" + f" ({kind})" * bool(kind) + f": {meaning}" * bool(meaning))
    return "\n".join(items)


def signature(name, function):
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(shown)}"


def members(cls):
    """The public members that this package defines for the class, less those of the base that is listed apart."""
    base = next((base for base in (inarx.Model, inarx.Results, inarx.Forecast) if base in cls.__mro__[1:]), object)
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("inarx") and owner not in base.__mro__]
    found = {name: member for owner in reversed(owners) for name, member in vars(owner).items() if name[0] != "_"}
    for name, member in sorted(found.items()):
        if isinstance(member, property | cached_property):
            yield name, member
        elif inspect.isfunction(member := getattr(member, "__func__", member)):
            yield signature(name, member), member


def section(name, thing):
    if inspect.isfunction(thing):
        return [f"## {name}", f"`{signature(name, thing)}`", markdown(thing)]
    if not inspect.isclass(thing):
        return [f"## {name}", markdown(thing if inspect.ismodule(thing) else type(thing))]
    is_family = issubclass(thing, inarx.Model) and thing is not inarx.Model
    parts = [f"## {name}", f"`{signature(name, thing)}`" if is_family else "", markdown(thing)]
    for title, member in members(thing):
        parts += [f"#### `{name}.{title}`", markdown(member)]
    if is_family and thing._results_class is not inarx.Results:
        parts += [f"### The results of {name}", markdown(thing._results_class)]
        for title, member in members(thing._results_class):
            parts += [f"#### `results.{title}`", markdown(member)]
    return parts


def page():
    things = {name: getattr(inarx, name) for name in inarx.__all__ if name not in ("__version__", "datasets", "extend")}
    things |= {f"datasets.{name}": getattr(inarx.datasets, name) for name in inarx.datasets.__all__}
    things |= {f"extend.{name}": getattr(inarx.extend, name) for name in inarx.extend.__all__}
    contents = " · ".join(f"[{name}](#{name.lower().replace('.', '')})" for name in things)
    parts = [HEAD.strip(), contents, *(part for name, thing in things.items() for part in section(name, thing))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
