"""A Griffe extension that makes the source read well as a reference."""

import importlib
import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Markdown would take `>>>` for quotations."""
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """A field is described by the comment on its line."""
        comment = attr.source.partition("  # ")[2]
        if comment and not attr.docstring and not comment.startswith(("type:", "noqa")):
            attr.docstring = griffe.Docstring(comment, parent=attr)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """A default shows its value, and not the name of its constant."""
        for parameter in func.parameters:
            if re.fullmatch("[A-Z_]+", name := str(parameter.default)):
                parameter.default = repr(getattr(importlib.import_module(func.module.path), name, name))
