"""A Griffe extension that shows each parameter's type as its docstring words it, and its default from the signature.

Left alone, Griffe takes the first of a set of choices for the default, and gives parameters that are described together
the default of the first.
"""

import re

from griffe import DocstringSectionParameters, Extension


class AsWritten(Extension):
    def on_object(self, *, obj, **_):
        sections = obj.docstring.parsed if obj.docstring else ()
        for section in (each for each in sections if isinstance(each, DocstringSectionParameters)):
            lines = re.findall(r"^(\S.*) : (.*?)(?:, optional|, default .*)?$", obj.docstring.value, re.MULTILINE)
            types = {name: text for names, text in reversed(lines) for name in names.split(", ")}
            for each in section.value:
                each.annotation = types.get(each.name)
                has_default = each.name in obj.parameters and not each.name.startswith("*")
                each.default = obj.parameters[each.name].default if has_default else None
