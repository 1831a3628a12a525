"""Abaqus input files. meshio reads the nodes and elements, once they are in the form it expects.

Sets and surfaces are read here, as meshio skips some and gives others the wrong elements.
"""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError
from dgstudy.meshes.assembly import Block, Group, Listing
from dgstudy.meshes.foreign import block_of, expect, points_of, reading, unsupported
from dgstudy.meshes.sections import decoded, unicode_name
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

    @property
    def words(self) -> list[str]:
        return [word.strip('" \t') for word in re.findall(r"[^,\s][^,\r\n]*", self.body)]


def read(path: Path) -> Listing:
    """The elements and sets of a file with one part. Errors do not name the file."""
    expect(path, rb"(?m)^[ \t]*\*", "Abaqus input file")
    cards = _cards(path, [])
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
        groups = _element_groups(cards, _sets(cards, "ELSET", labels), numbered)
        taken = {group.name.upper() for group in groups if group.block.dim == listing.dim - 1}
        sets = [entry for key, entry in _sets(cards, "NSET", labels).items() if key not in taken]
        return replace(listing, groups=groups + _node_groups(listing, sets, node_labels))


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
        if not (name := card.options.get(kind)):
            continue
        if id(card) in labels:
            members = [labels[id(card)]]
        elif card.keyword != kind:
            continue
        elif "GENERATE" in card.options:
            lines = [replace(card, body=line).words for line in card.body.splitlines()]
            members = [_generated(every, *map(int, words)) for words in lines if words]
        else:
            members = [_members(card.words, sets)]
        name, earlier = sets[name.upper()] if name.upper() in sets else (name, every[:0])
        sets[name.upper()] = name, np.unique(np.concatenate([earlier, *members]))
    return sets


def _generated(labels: np.ndarray, first: int, last: int, step: int = 1) -> np.ndarray:
    return labels[(first <= labels) & (labels <= last) & ((labels - first) % step == 0)]


def _members(words: list[str], sets: _Sets) -> np.ndarray:
    """Each word is a number or a set, perhaps after the name of the instance and a dot."""
    words = [w.upper() if w.upper() in sets else w.upper().rpartition(".")[2] for w in words]
    for word in words:
        if not word.isdigit() and word not in sets:
            raise StudyError(f'it uses the set "{word[:80]}" before defining it. Define it first.')
    numbers = np.array([word for word in words if word.isdigit()], np.int64)
    return np.concatenate([numbers, *(sets[word][1] for word in {*words} if not word.isdigit())])


def _element_groups(
    cards: list[_Card], sets: _Sets, numbered: list[tuple[Block, np.ndarray]]
) -> list[Group]:
    def elements(members: np.ndarray) -> list[Block]:
        return [replace(b, nodes=b.nodes[np.isin(labels, members)]) for b, labels in numbered]

    # Abaqus/CAE starts the names of its own sets with an underscore.
    groups = [
        Group(name, None, block)
        for name, members in sets.values()
        if not name.startswith("_")
        for block in elements(members)
    ]
    for card in cards:
        if card.keyword != "SURFACE" or card.options.get("TYPE", "ELEMENT").upper() != "ELEMENT":
            continue
        by_face: dict[str, list[str]] = {}
        for line in filter(str.strip, card.body.splitlines()):
            member, face, *_ = [*replace(card, body=line).words, ""]
            by_face.setdefault(face.upper(), []).append(member)
        for face, words in by_face.items():
            for block in elements(_members(words, sets)):
                if not len(block.nodes) or block.cell not in _FACES or face in ("SPOS", "SNEG"):
                    continue
                if not re.fullmatch(r"[SE][1-6]", face):
                    raise StudyError(
                        f'the surface "{card.options["NAME"]}" does not say which faces it holds. '
                        "Give S1, S2 and so on after each element or set."
                    )
                cell, faces = _FACES[block.cell]
                nodes = block.nodes[:, [*map(int, faces.split()[int(face[1]) - 1])]]
                groups.append(Group(card.options["NAME"], None, Block(cell, 1, nodes)))
    return groups


def _node_groups(
    listing: Listing, sets: list[tuple[str, np.ndarray]], labels: np.ndarray
) -> list[Group]:
    """For each set of nodes, the exterior facets that have all their vertices in it."""
    blocks = [block for block in listing.blocks if block.dim == listing.dim]
    if not sets or len({block.cell for block in blocks}) != 1:
        return []
    cell, cells = blocks[0].cell, np.concatenate([block.vertices for block in blocks])
    if cell in ("quadrilateral", "hexahedron"):
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]
    facets = facet_points(cell, cells, np.flatnonzero(twins(cell, cells) < 0))
    kind = ("point", "interval", "triangle", "quadrilateral")[facets.shape[1] - 1]
    return [
        Group(name, None, Block(kind, 1, facets[held[facets].all(axis=1)]))
        for name, members in sets
        if not name.startswith("_") and not (held := np.isin(labels, members)).all()
    ]
