"""How the site's reference shows a docstring."""

import re

import griffe


class Tidy(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring is None or not (obj.is_function or obj.is_class):
            return
        # Two colons announce a formula, and a reader should see one.
        obj.docstring.value = re.sub(r"(?m)::$", ":", obj.docstring.value)
        for section in obj.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                for parameter in section.value:
                    keep_what_is_written(parameter, obj.parameters)


def keep_what_is_written(parameter, signature):
    """Parameters that share an entry would all show the default and the type of the first. The signature has both."""
    parameter.value = None
    if any(parameter.annotation is one.annotation for one in signature):
        parameter.annotation = None
