"""Abaqus input files. meshio reads the nodes and elements, once they are in the form it expects.

Sets and surfaces are read here, as meshio skips some and gives others the wrong elements.
"""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.cells import FACET_TYPES
from dgstudy.meshes.formats.assembly import ElementBlock, Group, Listing
from dgstudy.meshes.formats.foreign import block_of, expect, points_of, reading, unsupported
from dgstudy.meshes.formats.sections import decoded, unicode_name
from dgstudy.meshes.topology import facet_points, twins

# Of each shape: a type that meshio knows, the number of nodes, and all the types that have it.
_TYPES = (
    ("T3D2", 2, r"(T[23]D2|DC1D2|B[23]1)"),
    ("T3D3", 3, r"(T[23]D3|DC1D3|B[23]2)"),
    ("CPS3", 3, r"((CP[ES]|CAX|DC2D|DCAX|AC2D|[MR]3D|S|DS|STRI)3)"),
    ("CPS4", 4, r"((CP[ES]|CAX|DC2D|DCAX|AC2D|[MR]3D|S|DS)4)"),
    ("CPE6", 6, r"((CP[ES]|CAX|DC2D|DCAX|AC2D|M3D|DS)6|STRI65)"),
    ("S9R5", 9, r"((M3D|S)9)"),
    ("C3D4", 4, r"([AD]?C3D4)"),
    ("C3D10", 10, r"([AD]?C3D10)"),
    ("C3D8", 8, r"([AD]?C3D8)"),
)
# The vertices of the faces S1, S2 and so on.
_FACES = {
    "triangle": ("interval", "01 12 20"),
    "quadrilateral": ("interval", "01 12 23 30"),
    "tetrahedron": ("triangle", "012 031 132 230"),
    "hexahedron": ("quadrilateral", "0123 4765 0451 1562 2673 3740"),
}
# These make or move nodes and elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE")
_MOST_INCLUDES = 100
_FLAT = "Write one part, with all its nodes and elements listed where they lie."


@dataclass(frozen=True)
class _Card:
    keyword: str
    options: dict[str, str]
    body: str
    scope: str = ""  # "Part-1-1." within a part or its instance, and empty in the assembly

    @property
    def words(self) -> list[str]:
        return [word.strip('" \t') for word in re.findall(r"[^,\s][^,\r\n]*", self.body)]


def read(path: Path) -> Listing:
    """The elements and sets of a file with one part. Errors do not name the file."""
    expect(path, rb"(?m)^[ \t]*\*", "Abaqus input file")
    cards = _scoped(_cards(path, []))
    if max(sum(card.keyword == word for card in cards) for word in ("PART", "INSTANCE")) > 1:
        raise StudyError(f"the file has several parts or instances. {_FLAT}")
    for card in cards:
        moved = card.keyword in _GENERATORS and any(re.search(r"[1-9]", w) for w in card.words)
        moved |= card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if moved:
            raise StudyError(f"its *{card.keyword} makes or moves nodes or elements. {_FLAT}")
    nodes = [card for card in cards if card.keyword == "NODE"]
    elements = [card for card in cards if card.keyword == "ELEMENT" and card.body.strip()]
    types = [_type(card.options.get("TYPE", "")) for card in elements]
    text = "*NODE\n" + re.sub(r",[ \t\r]*\n", "\n", "".join(card.body for card in nodes))
    for card, (name, _) in zip(elements, types, strict=True):
        text += f"*ELEMENT, TYPE={name}\n{card.body}"
    import meshio  # type: ignore[import-untyped, unused-ignore]

    with reading("Abaqus"):
        mesh = meshio.abaqus.read(io.StringIO(text))
        blocks = [block_of(cells.type, cells.data) for cells in mesh.cells]
        # Abaqus lists the middle node of a line second.
        blocks = [
            replace(b, nodes=b.nodes[:, [0, 2, 1]]) if (b.dim, b.order) == (1, 2) else b
            for b in blocks
        ]
        labels = {
            id(card): np.array(card.words[:: 1 + width], np.int64)
            for card, (_, width) in zip(elements, types, strict=True)
        } | {
            id(card): np.array(re.findall(r"(?m)^[ \t]*(\d+)", card.body), np.int64)
            for card in nodes
        }
        listing = Listing(points_of(mesh), blocks, [], "vtk")
        node_labels = np.concatenate([labels[id(card)] for card in nodes])
        if len(np.unique(node_labels)) != len(listing.points):
            raise StudyError(f"two nodes have the same number. {_FLAT}")
        numbered = list(zip(blocks, (labels[id(card)] for card in elements), strict=True))
        elsets = _sets(cards, "ELSET", labels)
        groups = _element_groups(cards, elsets, numbered)
        for card in cards:
            if card.keyword == "NSET" and "ELSET" in card.options:  # the nodes of those elements
                parts = _elements(numbered, _named(card, card.options["ELSET"], elsets)[1])
                labels[id(card)] = node_labels[[node for b in parts for node in b.nodes.flat]]
        nsets = list(_sets(cards, "NSET", labels).values())
        groups += _node_groups(listing, nsets, node_labels, groups)
        groups = _short_names(groups, cards)
        return replace(listing, groups=groups + _materials(cards, elsets, numbered, groups))


def _scoped(cards: list[_Card]) -> list[_Card]:
    """A part and the assembly name their sets apart: the part's Set-1 is Part-1-1.Set-1."""
    names = {card.keyword: card.options.get("NAME", "") for card in cards}
    prefix, scope, scoped = f"{names.get('INSTANCE') or names.get('PART')}.", "", []
    for card in cards:
        if card.keyword.removeprefix("END").strip() in ("PART", "INSTANCE"):
            scope = "" if card.keyword.startswith("END") else prefix
        scoped.append(replace(card, scope=scope))
    return scoped


def _short_names(groups: list[Group], cards: list[_Card]) -> list[Group]:
    """A part's group goes by its own name, unless that would be mistaken for the assembly's."""
    prefix = max(card.scope for card in cards)
    outer = {(g.name.upper(), g.block.dim) for g in groups if not g.name.startswith(prefix)}
    names, short = {name for name, _ in outer}, []
    for group in groups:
        name = group.name.removeprefix(prefix)
        if name == group.name or name.upper() in names:
            short.append(group)
        if name != group.name and (name.upper(), group.block.dim) not in outer:
            short.append(replace(group, name=name))
    return short


def _cards(path: Path, included: list[Path]) -> list[_Card]:
    """The keywords with their data lines. `included` collects the files that were read."""
    pieces = re.split(
        r"(?m)^[ \t]*\*((?:.*,[ \t\r]*\n(?=[ \t]*[a-zA-Z]+ *=))*.*)", _text(path, included)
    )
    cards = []
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *options = line.split(",")
        pairs = (option.partition("=") for option in options)
        table = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        if "INPUT" in table and keyword.strip().upper() in ("NODE", "ELEMENT"):
            body = _text(path.parent / table["INPUT"], included)
        cards.append(_Card(keyword.strip().upper(), table, body + "\n"))
    return cards


def _text(path: Path, included: list[Path]) -> str:
    """The file without its comments, and with the files that it includes."""
    included.append(path)
    if len(included) > _MOST_INCLUDES:
        raise StudyError(f"it includes itself, or more than {_MOST_INCLUDES} files. {_FLAT}")
    if not path.is_file():
        raise StudyError(f"it includes {path.name}, which is missing. Copy that file beside it.")
    return re.sub(
        r"(?im)^[ \t]*\*INCLUDE *, *INPUT *=(.*)",
        lambda line: _text(path.parent / line[1].strip().strip('"'), included),
        re.sub(r"(?m)^[ \t]*\*\*.*", "", unicode_name(decoded(path.read_bytes()))),
    )


def _type(name: str) -> tuple[str, int]:
    for known, width, pattern in _TYPES:
        if re.fullmatch(pattern + r"([A-Z]+5?)?", name.upper()):
            return known, width
    raise unsupported(f'its "{name[:40]}"')


type _Sets = dict[str, tuple[str, np.ndarray]]  # the name as written and the members


def _sets(cards: list[_Card], kind: str, labels: dict[int, np.ndarray]) -> _Sets:
    """The sets of one kind, by their names in capitals. Naming a set again adds to it."""
    sets: _Sets = {}
    every = np.concatenate(list(labels.values()))
    for card in cards:
        if not card.options.get(kind):
            continue
        if id(card) in labels:
            members = [labels[id(card)]]
        elif card.keyword != kind:
            continue
        elif "GENERATE" in card.options:
            lines = [replace(card, body=line).words for line in card.body.splitlines()]
            members = [_generated(every, *map(int, words)) for words in lines if words]
        else:
            members = [_members(card, card.words, sets)]
        name = card.scope + card.options[kind]
        name, earlier = sets[name.upper()] if name.upper() in sets else (name, every[:0])
        sets[name.upper()] = name, np.unique(np.concatenate([earlier, *members]))
    return sets


def _generated(labels: np.ndarray, first: int, last: int, step: int = 1) -> np.ndarray:
    return labels[(first <= labels) & (labels <= last) & ((labels - first) % step == 0)]


def _members(card: _Card, words: list[str], sets: _Sets) -> np.ndarray:
    """Each word is a number or a set, perhaps after the name of the instance and a dot."""
    ends = {word: word.rpartition(".")[2] for word in words}
    numbers = np.array([end for end in ends.values() if end.isdigit()], np.int64)
    named = (_named(card, word, sets)[1] for word, end in ends.items() if not end.isdigit())
    return np.concatenate([numbers, *named])


def _named(card: _Card, word: str, sets: _Sets) -> tuple[str, np.ndarray]:
    """The set that a word means in this card: that of the card's own scope, if there is one."""
    scope = f"{card.options['INSTANCE']}." if "INSTANCE" in card.options else card.scope
    word = word.upper()
    near = [scope.upper() + word, word, word.partition(".")[2]]
    for key in (*near, *(key for key in sets if key.endswith(f".{word}"))):
        if key in sets:
            return sets[key]
    raise StudyError(f'it uses the set "{word[:80]}" before defining it. Define it first.')


def _is_internal(name: str) -> bool:
    """Abaqus/CAE starts the names of its own sets with an underscore."""
    return name.startswith("_") or "._" in name


type _Numbered = list[tuple[ElementBlock, np.ndarray]]  # the elements with their labels


def _elements(numbered: _Numbered, members: np.ndarray) -> list[ElementBlock]:
    blocks = (replace(b, nodes=b.nodes[np.isin(labels, members)]) for b, labels in numbered)
    return [block for block in blocks if len(block.nodes)]


def _materials(
    cards: list[_Card], sets: _Sets, numbered: _Numbered, groups: list[Group]
) -> list[Group]:
    """Regions for the materials, if a section is given to cells that the user has not named.

    Abaqus/CAE then writes *Solid Section, elset=_PickedSet2, material=Steel.
    """
    sections = [c for c in cards if c.keyword.endswith("SECTION") and "ELSET" in c.options]
    if not any(_is_internal(card.options["ELSET"]) for card in sections):
        return []
    dim = max(block.dim for block, _ in numbered)
    taken = {group.name.upper() for group in groups if group.block.dim == dim}
    found, spellings = [], dict[str, str]()
    for card in sections:
        names = [card.options["ELSET"]] if _is_internal(card.options["ELSET"]) else []
        if material := card.options.get("MATERIAL"):
            material = spellings.setdefault(material.upper(), material)
            names.append(f"material {material}" if material.upper() in taken else material)
        blocks = _elements(numbered, _named(card, card.options["ELSET"], sets)[1])
        found += [Group(name, None, b) for name in names for b in blocks if b.dim == dim]
    return found


def _element_groups(cards: list[_Card], sets: _Sets, numbered: _Numbered) -> list[Group]:
    groups = [
        Group(name, None, block)
        for name, members in sets.values()
        if not _is_internal(name)
        for block in _elements(numbered, members)
    ]
    for card in cards:
        if card.keyword != "SURFACE" or card.options.get("TYPE", "ELEMENT").upper() != "ELEMENT":
            continue
        by_face: dict[str, list[str]] = {}
        for line in filter(str.strip, card.body.splitlines()):
            member, face, *_ = [*replace(card, body=line).words, ""]
            by_face.setdefault(face.upper(), []).append(member)
        for face, words in by_face.items():
            for block in _elements(numbered, _members(card, words, sets)):
                if block.cell not in _FACES or face in ("SPOS", "SNEG"):
                    continue
                if not re.fullmatch(r"[SE][1-6]", face):
                    raise StudyError(
                        f'the surface "{card.options["NAME"]}" does not say which faces it holds. '
                        "Give S1, S2 and so on after each element or set."
                    )
                cell, faces = _FACES[block.cell]
                nodes = block.nodes[:, [*map(int, faces.split()[int(face[1]) - 1])]]
                groups.append(
                    Group(card.scope + card.options["NAME"], None, ElementBlock(cell, 1, nodes))
                )
    return groups


def _node_groups(
    listing: Listing, sets: list[tuple[str, np.ndarray]], labels: np.ndarray, groups: list[Group]
) -> list[Group]:
    """For each set of nodes, the exterior facets that have all their vertices in it.

    It yields to facets of the same name among `groups`. Abaqus/CAE writes a region as a set of
    elements and a set of all their nodes, which is no boundary.
    """
    blocks = [block for block in listing.blocks if block.dim == listing.dim]
    if not sets or len({block.cell for block in blocks}) != 1:
        return []
    cell, cells = blocks[0].cell, np.concatenate([block.vertices for block in blocks])
    if cell in ("quadrilateral", "hexahedron"):
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]
    facets = facet_points(cell, cells, np.flatnonzero(twins(cell, cells) < 0))
    found = []
    for name, members in sets:
        alike = [group.block for group in groups if group.name.upper() == name.upper()]
        if _is_internal(name) or any(block.dim == listing.dim - 1 for block in alike):
            continue
        held, of_region = np.isin(labels, members), np.zeros(len(labels), bool)
        for block in alike:
            of_region[block.nodes] |= block.dim == listing.dim
        is_region = held.all() or np.array_equal(held, of_region)
        rows = facets[held[facets].all(axis=1) & (not is_region)]
        found.append(Group(name, None, ElementBlock(FACET_TYPES[rows.shape[1]], 1, rows)))
    return found
