import argparse

from .._plain import table
from ..errors import InputError
from .output import Result

_MAX_NUMBERS = 2_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file or a catalogue name")
    parser.add_argument("--vertices", action="store_true", help="list the vertex matrices too")
    parser.add_argument(
        "--cells", metavar="N", type=int, help="a tighter hull, from up to N cells of the domain"
    )


def run(arguments: argparse.Namespace) -> Result:
    from ..symbolic.bounds import bounds

    found = bounds(arguments.model, cells=arguments.cells)
    blocks, data = [repr(found)], found.to_dict()
    if arguments.vertices:
        if found.vertex_count * (found.A.size + found.C.size) > _MAX_NUMBERS:
            raise InputError(
                f"the vertices hold more than the limit of {_MAX_NUMBERS:,} numbers. Leave out "
                "--vertices: the terms' G, H and slopes in --json describe a set that holds them."
            )
        pairs = [{"A": A, "C": C} for A, C in found.vertices()]
        data["vertex_matrices"] = pairs
        for number, pair in enumerate([] if arguments.json else pairs, 1):
            rows = [
                ["" if index else name, *row]
                for name, matrix in pair.items()
                for index, row in enumerate(matrix.tolist())
            ]
            blocks.append(f"Vertex {number}\n{table(rows, '  ')}")
    return Result("\n\n".join(blocks), data)
