"""A griffe extension for the reference. The source alone does not show the constructors that Equinox generates."""

import inspect

import griffe


class Constructors(griffe.Extension):
    def on_class(self, *, cls, **_):
        # A class whose docstring lists attributes is a result, which users do not build.
        text = cls.docstring.value if cls.docstring else ""
        if "__init__" in cls.members or not ("Args:" in text or cls.name in ("Model", "Analysis", "State")):
            return
        parameters = [
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default).replace("<factory>", "{}"),
            )
            for each in inspect.signature(griffe.dynamic_import(cls.path).__init__).parameters.values()
            if not each.name.startswith("_")
        ]
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
