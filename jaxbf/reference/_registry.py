"""The lookup of a model's reference, which is the class named after it in one of the modules here."""

from jaxbf._catalogue import CLASSES
from jaxbf._errors import MethodUnavailableError
from jaxbf._protocol.model import Model
from jaxbf.reference import _counts, _jzs, _linear, _normal, _shapes
from jaxbf.reference._custom import CustomReference
from jaxbf.reference._protocol import Reference

_BY_NAME = vars(_counts) | vars(_jzs) | vars(_linear) | vars(_normal) | vars(_shapes)


def reference_for(model: Model) -> Reference:
    # The lookup is by exact class, because a subclass may have changed the formulas.
    package = type(model).__module__.rpartition(".")[0]
    if package == "jaxbf._custom":
        return CustomReference(model)
    if package != "jaxbf._models":
        raise MethodUnavailableError(
            f"{type(model).__name__} has no SciPy reference; there is one for {', '.join(CLASSES.values())}, and for "
            f"a custom_model. "
            "Use the functions of jaxbf itself for this model."
        )
    # Of several classes in one module, the first is the base of the others.
    name = [kind.__name__ for kind in type(model).__mro__ if kind.__module__ == type(model).__module__][-1]
    return _BY_NAME[f"{name}Reference"](model)
