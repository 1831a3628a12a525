"""Whether two functions are the same code, wherever they stand and whatever they are called."""

import dis
from functools import partial
from types import CodeType, FunctionType
from typing import Any

from dgstudy.declarations.declared import Declared


def same_code(one: Any, other: Any, entered: tuple[object, ...] = ()) -> bool:
    """Whether one is a faithful copy of the other, with all that it refers to.

    Comments, docstrings, layout and the names of functions may differ. In doubt the answer is no.
    `entered` holds the pairs that are being compared already, for functions that call themselves.
    """
    if one is other or (id(one), id(other)) in entered:
        return True
    if type(one) is not type(other):
        return False
    if isinstance(one, str | bytes | int | float | complex | range | set | frozenset):
        return one == other
    mine, theirs = _parts(one), _parts(other)
    if mine is None or theirs is None or len(mine) != len(theirs):
        return False
    entered = (*entered, (id(one), id(other)))
    return all(same_code(a, b, entered) for a, b in zip(mine, theirs, strict=True))


def _parts(value: Any) -> list[Any] | None:
    """All that a value's behaviour depends on, or None if that is not known."""
    match value:
        case list() | tuple():
            return list(value)
        case dict():
            return list(value.items())
        case partial():
            return [value.func, value.args, value.keywords]
        case Declared():
            return value.behaviour()
        case FunctionType():
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            steps = _steps(value.__code__, value.__globals__)
            return [steps, value.__defaults__, value.__kwdefaults__, enclosed]
    return list(vars(value).items()) if hasattr(value, "__dataclass_fields__") else None


def _steps(code: CodeType, namespace: dict[str, Any]) -> list[Any]:
    """The arguments and the instructions, with the values of the global names in their place."""
    count = code.co_argcount + code.co_kwonlyargcount
    steps: list[Any] = [code.co_varnames[:count], code.co_exceptiontable]
    for step in dis.get_instructions(code):
        operand = step.argval
        if step.opname == "LOAD_GLOBAL":
            operand = [operand in namespace, namespace.get(operand, operand)]
        elif isinstance(operand, CodeType):
            operand = _steps(operand, namespace)
        steps.append((step.opname, operand))
    return steps
