"""Delimited text, read in blocks so that a file of any length needs little memory."""

import itertools
from collections.abc import Iterator, Sequence

from ...errors import InputError, shorten
from .cells import MISSING
from .layout import COMMENT, BrokenQuote, Layout, Score, find_layout, is_value, records, trimmed
from .table import Block, Table

MAX_LINE = 1_000_000
_SUMMARIES = ("total", "sum", "mean", "average", "min", "max")
_COMMENT_SIGNS = ("#", "%", "//")


def text_table(chunks: Iterator[str], score: Score, decimal: str | None) -> Table:
    """`chunks` is the text of the file, cut anywhere."""
    batches = _batches(chunks)
    head, is_last = next(batches)
    if not any(map(str.strip, head)):
        raise InputError("the file is empty.")
    layout = find_layout(head, score, decimal)
    notes: list[str] = []

    def blocks(indices: Sequence[int], timed: bool) -> Iterator[Block]:
        skipped = layout.skipped if timed else layout.skipped_if_counted
        line = skipped + 1
        for lines, ends in itertools.chain([(head[skipped:], is_last)], batches):
            if ends:
                notes.extend(_drop_footer(lines, line, layout))
            numbers, cells = _regular(lines, line, layout) or _irregular(lines, line, layout, timed)
            line += len(lines)
            if numbers:
                width = len(cells) // len(numbers)
                yield _block({index: cells[index::width] for index in indices}, numbers)

    # Where commas are not needed between cells, they are not used for thousands either.
    usual = layout.decimal or (
        "," if layout.separator == ";" and _has_comma(head, layout) else None
    )
    return Table(layout.columns, blocks, decimal=usual, notes=notes, titles=layout.titles)


def _has_comma(head: list[str], layout: Layout) -> bool:
    cells = (cell for line in head[layout.skipped :][:1000] for cell in line.split(";"))
    return any("," in cell and is_value(cell.strip('" ')) for cell in cells)


def _block(cells: dict[int, list[str]], numbers: Sequence[int]) -> Block:
    return Block(cells, lambda row: f"line {numbers[row]}")


def _batches(chunks: Iterator[str]) -> Iterator[tuple[list[str], bool]]:
    """Whole lines, and whether they are the last. The last batch is never a short remainder."""
    text = next(chunks, "")
    following = next(chunks, "")
    for upcoming in chunks:
        cut = _last_row_end(text)
        if len(text) - cut > MAX_LINE:
            raise InputError(f"a line is longer than the limit of {MAX_LINE:,} characters.")
        if cut >= 0:
            yield text[:cut].split("\n"), False
        text, following = text[cut + 1 :] + following, upcoming
    lines = (text + following).rstrip("\x1a\0").split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"a line is longer than the limit of {MAX_LINE:,} characters.")
    yield lines, True


def _last_row_end(text: str) -> int:
    """The last line end that is not inside quotes, if one is near."""
    last = cut = text.rfind("\n")
    quotes = text.count('"', 0, max(cut, 0))
    for _ in range(100):
        if quotes % 2 == 0 or cut < 0:
            break
        before = text.rfind("\n", 0, cut)
        quotes -= text.count('"', max(before, 0), cut)
        cut = before
    return cut if quotes % 2 == 0 and cut >= 0 else last


def _drop_footer(lines: list[str], first: int, layout: Layout) -> Iterator[str]:
    """Remove closing words, and a last line that a logger was stopped in the middle of."""
    is_unfinished = bool(lines and lines[-1].strip())
    while lines:
        [(_, cells)] = records([lines[-1][:10_000]], layout.separator, strict=False)
        filled = [] if COMMENT.match(lines[-1]) else trimmed(cells)
        has_values = any(map(is_value, filled))
        is_short = len(cells) < len(layout.columns) and len(lines[-1]) < 10_000
        is_words = not has_values and any(cell.lower() not in MISSING for cell in filled)
        is_summary = any(cell.lower().rstrip(":") in _SUMMARIES for cell in filled[:1])
        is_no_sample = is_words or is_summary or (is_short and is_unfinished)
        if filled and is_no_sample and lines[-1].count('"') % 2 == 0:
            yield f"Line {first + len(lines) - 1} is left out: {shorten(lines[-1], 40)!r}."
        elif filled:
            return
        is_unfinished = False
        lines.pop()


def _regular(lines: list[str], first: int, layout: Layout) -> tuple[range, list[str]] | None:
    """Line numbers and all cells, row after row, where plain splitting is enough."""
    separator, width = layout.separator, len(layout.columns)
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    text = separator.join(lines)
    if any(sign in text for sign in ('"', *_COMMENT_SIGNS)):
        return None
    if set(map(str.count, lines, itertools.repeat(separator))) != {width - 1}:
        return None
    header = [column.label for column in layout.columns if column.label]
    if (header and header[0] in text) or not all(
        map(str.strip, lines, itertools.repeat(f"{separator} "))
    ):
        return None
    return range(first, first + len(lines)), text.split(separator)


def _irregular(
    lines: list[str], first: int, layout: Layout, timed: bool
) -> tuple[list[int], list[str]]:
    width = len(layout.columns)
    header = trimmed([column.label for column in layout.columns])
    numbers: list[int] = []
    flat: list[str] = []
    is_comment = [COMMENT.match(line) is not None for line in lines]
    plain = ["" if skip else line for line, skip in zip(lines, is_comment, strict=True)]
    try:
        for index, cells in records(plain, layout.separator, strict=True):
            if not "".join(cells).strip():
                # With no time to go by, leaving out an empty sample would shift all later ones.
                if not timed and width == 1 and not cells and not is_comment[index]:
                    raise InputError(
                        f"line {first + index} is blank, which may be a missing sample. Write NaN "
                        "there, or remove the line."
                    )
                if timed or len(cells) < width:
                    continue
            elif header and cells[0].endswith(header[0]) and trimmed(cells) == header:
                continue
            if len(cells) < width or (len(cells) > width and "".join(cells[width:]).strip()):
                raise _ragged(first + index, len(cells), layout)
            numbers.append(first + index)
            flat += cells[:width]
    except BrokenQuote as error:
        raise InputError(
            f"line {first + error.args[0]}: a quote is not closed, or text follows it. Correct it."
        ) from None
    return numbers, flat


def _ragged(line: int, count: int, layout: Layout) -> InputError:
    remedy = "Give every row a cell for each column, even an empty one."
    if layout.separator == "," and count > len(layout.columns):
        remedy = "If its numbers hold commas, quote them or put semicolons between the cells."
    return InputError(
        f"line {line} has {count} cell(s) for {len(layout.columns)} columns. {remedy}"
    )
