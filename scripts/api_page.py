"""Build docs/api.md from the docstrings of the public interface: `python scripts/api_page.py`."""

import inspect
import re
import textwrap
from functools import cached_property
from itertools import groupby
from pathlib import Path

from docstring_parser import numpydoc

import simstudy

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """\
# API reference

Everything public in `simstudy`, and the objects that its functions return. The subpackages are internal.
`python scripts/api_page.py` builds this page from the docstrings. `help()` shows an example of every name."""
HEADINGS = {
    "attribute": "Attributes",
    "param": "Parameters",
    "other_param": "Other parameters",
    "see_also": "See also",
}


def public_objects():
    """By name: the functions, each followed by the class that it returns and its members; then the errors."""
    found, errors = {}, {}
    for name in simstudy.__all__:
        value = getattr(simstudy, name)
        if inspect.isclass(value):
            errors[name] = value
            continue
        found[name] = value
        returned = value.__globals__.get(value.__annotations__["return"])
        if inspect.isclass(returned) and returned.__module__.startswith("simstudy."):
            found[returned.__name__] = returned
            for owner in returned.__mro__[:-1]:
                for key, member in vars(owner).items():
                    is_documented = inspect.isfunction(member) or is_property(member)
                    if is_documented and not key.startswith("_"):
                        found.setdefault(f"{returned.__name__}.{key}", member)
    return found | errors


def is_property(value):
    return isinstance(value, property | cached_property)


def parameters(value):
    if not inspect.isfunction(value):
        return []
    return [each for each in inspect.signature(value).parameters.values() if each.name != "self"]


def parse(value):
    parser = numpydoc.NumpydocParser()
    parser.add_section(numpydoc.Section("Examples", "examples"))  # as one text, with its prose
    return parser.parse(value.__doc__)


def signature(name, value):
    plain = [each.replace(annotation=each.empty) for each in parameters(value)]
    line = f"{name if '.' in name else f'simstudy.{name}'}{inspect.Signature(plain)}"
    wrapped = textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False)
    return f"```python\n{wrapped}\n```"


def prose(text):
    """Markdown would read `<` as a tag and `*` as emphasis, except between backticks."""
    return re.sub(r"(`+).*?\1|([<*])", lambda m: f"\\{m[2]}" if m[2] else m[0], text or "", flags=re.DOTALL)


def entry(item, source):
    """One parameter, attribute, returned value or exception; or the whole of a section of free text."""
    if item.args[0] == "examples":
        blocks = item.description.split("\n\n")
        return "\n\n".join(f"```pycon\n{b}\n```" if b.startswith(">>>") else prose(b) for b in blocks)
    if not hasattr(item, "type_name"):
        return prose(item.description)
    name = getattr(item, "arg_name", None) or getattr(item, "return_name", None)
    kind = prose(item.type_name)
    if f", default {getattr(item, 'default', None)}\n" in source:  # the parser also guesses from the prose
        kind += f", default {prose(item.default)}"
    label = f"`{name}` ({kind})" if name and kind else f"`{name or kind}`"
    return f"- {label}: {prose(item.description)}".removesuffix(": ").replace("\n", "\n  ")


def section(name, value):
    docstring = parse(value)
    parts = [f"{'###' if '.' in name else '##'} {name}"]
    if inspect.isfunction(value):
        parts.append(signature(name, value))
    parts += [prose(docstring.description).strip()]
    is_main = inspect.isfunction(value) and "." not in name
    shown = [item for item in docstring.meta if is_main or item.args[0] != "examples"]
    for kind, items in groupby(shown, key=lambda item: item.args[0]):
        parts.append(f"**{HEADINGS.get(kind, kind.capitalize())}**")
        parts.append("\n".join(entry(item, value.__doc__) for item in items))
    return "\n\n".join(parts)


def page():
    objects = public_objects()
    contents = " · ".join(f"[`{name}`](#{name.lower()})" for name in objects if "." not in name)
    return "\n\n".join([INTRODUCTION, contents, *(section(*each) for each in objects.items())]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
