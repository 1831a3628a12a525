"""What a method needs in order to run on a partition, whose cells need not match."""

from dgstudy.errors import CaseError
from dgstudy.fenicsx.elements import is_broken, trace_in
from dgstudy.meshes.distributed.partition import Partition
from dgstudy.methods.interface import Forms, Method
from dgstudy.methods.layout import Layout


def require_degrees(method: Method, partition: Partition | None, lowest: int, cell: str) -> None:
    """Only the mesh tells what `extra_degree` adds."""
    if partition and (partition.lowest or partition.spread):
        for degree in (lowest, lowest + partition.spread):
            if not method.exists(cell, degree):
                raise CaseError(
                    f"mesh.extra_degree gives a cell the degree {degree}, which {method.name} "
                    "does not have. Change it, or the degree"
                )


def why_not_on_partitions(forms: Forms, layout: Layout) -> str:
    """The reason, if there is one."""
    for unknown, parts in layout.parts():
        name = " and ".join(unknown.names)
        if unknown.on_facets and parts[0] in layout.constraining:
            return f"{name} sets constraints on each facet, which are too many for a polygon"
        if len(unknown.elements) == 1 and trace_in(unknown.elements[0]):
            continue
        if unknown.on_facets:
            return f'{name} is continuous from facet to facet, unlike a "Trace"'
        if not all(element.discontinuous for element in unknown.elements):
            return f"its space for {name} joins cells, whose facets must match"
        if len(unknown.elements) > 1 or not is_broken(unknown.elements[0]):
            return f'its space for {name} is not "DG"'
    liftings = [forms.lifting.equation] if forms.lifting else []
    for equation in (*liftings, *forms.local.values()):
        element = equation.lhs.arguments()[0].ufl_element()
        if not all(map(is_broken, element.sub_elements if element.is_mixed else [element])):
            return 'a space of its lifting or of its local problems is not "DG"'
    whole = forms.residual or forms.a
    assert whole is not None
    if whole.arguments()[0].ufl_element() != layout.element:
        return "it makes its own space, which has one degree. Take it from s.arguments"
    return ""
