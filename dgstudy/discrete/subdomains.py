"""The cells or facets that an integral is taken over, however its measure names them."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Form, Integral
from dgstudy.problems.terms import Terms

_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


def entities_of(integral: Integral, terms: Terms) -> np.ndarray | None:
    """A row for each one that this rank owns, or None if the measure names no subdomain.

    A row is a cell, a cell with its local facet, or two such pairs for an interior facet.
    """
    kind, number, data = integral.integral_type(), integral.subdomain_id(), _data(integral, terms)
    if isinstance(number, str):
        return None
    if data is None or (data is terms.sides and number not in dict(terms.sides)):
        raise CaseError(
            f"a measure names the subdomain {number}, but has no tags. Give it some, as in "
            f'ufl.Measure("dx", domain=s.mesh, subdomain_data=tags)({number}), or take s.ds(name)'
        )
    if isinstance(data, MeshTags):
        topology = terms.mesh.topology
        found = fem.compute_integration_domains(fem.IntegralType[kind], topology, data.find(number))
    else:
        found = dict(data).get(number, ())
    return np.asarray(found, np.int32).reshape(-1, _WIDTHS[kind])


def with_common_tags(form: Form, terms: Terms) -> Form:
    """DOLFINx reads one set of tags for each type of integral, so several are merged into one."""
    integrals = list(form.integrals())
    for kind in _WIDTHS:
        own = {k: i for k, i in enumerate(integrals) if i.integral_type() == kind}
        tags = {id(i.subdomain_data()) for i in own.values()} - {id(None)}
        if len(tags) < 2:
            for integral in own.values() if tags <= {id(terms.sides)} else ():
                entities_of(integral, terms)  # which refuses a number without tags
            continue
        merged: list[tuple[int, np.ndarray]] = []
        numbers: dict[object, int] = {}
        for index, integral in own.items():
            key = subdomain_key(integral)
            if (entities := entities_of(integral, terms)) is not None:
                if key not in numbers:
                    numbers[key] = len(merged)
                    merged.append((len(merged), entities.ravel()))
                integral = integral.reconstruct(subdomain_id=numbers[key])
            integrals[index] = integral.reconstruct(subdomain_data=merged)
    return ufl.Form(integrals)


def subdomain_key(integral: Integral) -> tuple[str, int | str, int]:
    """Integrals that share it are over the same entities."""
    number = integral.subdomain_id()
    tags = 0 if isinstance(number, str) else id(integral.subdomain_data())
    return integral.integral_type(), number, tags


def _data(integral: Integral, terms: Terms) -> MeshTags | list[tuple[int, np.ndarray]] | None:
    data = integral.subdomain_data()
    return terms.sides if data is None and integral.integral_type() == "exterior_facet" else data
