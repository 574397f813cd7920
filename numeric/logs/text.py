"""Delimited text, read in blocks so that a file of any length needs little memory."""

import itertools
from collections.abc import Iterator, Sequence

from ...errors import InputError, shorten
from .cells import MISSING
from .labview import labview_separator, labview_table
from .layout import COMMENT, BrokenQuote, Layout, Score, find_layout, is_value, records, trimmed
from .scopes import take_timebase, with_timebase
from .table import SKIP_HINT, Block, Cells, Table, line_block

MAX_LINE = 1_000_000
_SUMMARIES = ("total", "sum", "mean", "average", "min", "max")
_COMMENT_SIGNS = ("#", "%", "//")


def text_table(
    chunks: Iterator[str],
    score: Score,
    decimal: str | None,
    skip_rows: int = 0,
    separator: str | None = None,
) -> Table:
    """`chunks` is the text of the file, cut anywhere."""
    batches = _batches(_after(chunks, skip_rows))
    head, is_last = next(batches)
    if not any(map(str.strip, head)):
        raise InputError(f"the file is empty{f' after line {skip_rows:,}' * bool(skip_rows)}.")
    if between := labview_separator(head):
        lines = itertools.chain(head, (line for batch, _ in batches for line in batch))
        return labview_table(enumerate(lines, skip_rows + 1), between, decimal)
    timebase = take_timebase(head)
    layout = find_layout(head, score, decimal, separator)
    notes: list[str] = []
    if layout.follows_table:
        start = skip_rows + layout.skipped + 1
        notes.append(f"The samples start at line {start}. The numbers above it are left out.")

    def blocks(indices: Sequence[int], timed: bool) -> Iterator[Block]:
        skipped = layout.skipped if timed else layout.skipped_if_counted
        line = skip_rows + skipped + 1
        rows = _Rows(layout, max(layout.least, max(indices) + 1), timed)
        for lines, ends in itertools.chain([(head[skipped:], is_last)], batches):
            if ends:
                notes.extend(_drop_footer(lines, line, layout))
            numbers, cells = rows.regular(lines, line) or rows.irregular(lines, line)
            line += len(lines)
            if numbers:
                width = len(cells) // len(numbers)
                picked: dict[int, Cells] = {index: cells[index::width] for index in indices}
                yield line_block(picked, numbers)
        notes.extend(rows.notes)

    # Where commas are not needed between cells, they are not used for thousands either.
    usual = layout.decimal or (
        "," if layout.separator == ";" and _has_comma(head, layout) else None
    )
    titles = {number + skip_rows: text for number, text in layout.titles.items()}
    table = Table(layout.columns, blocks, decimal=usual, notes=notes, titles=titles)
    return with_timebase(table, *timebase) if timebase else table


def _after(chunks: Iterator[str], lines: int) -> Iterator[str]:
    for chunk in chunks:
        if lines:
            *passed, chunk = chunk.split("\n", min(lines, len(chunk)))
            lines -= len(passed)
        if chunk and not lines:
            # The layout is found from the first piece, which must not be a short remainder.
            yield chunk + next(chunks, "")
            yield from chunks


def _has_comma(head: list[str], layout: Layout) -> bool:
    cells = (cell for line in head[layout.skipped :][:1000] for cell in line.split(";"))
    return any("," in cell and is_value(cell.strip('" ')) for cell in cells)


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
        before = records([line[:10_000] for line in lines[-11:-1]], layout.separator, strict=False)
        widths = [
            len(row) for _, row in before if len(trimmed(row)) > 1 and is_value(row[0].strip())
        ]
        is_short = len(cells) < min([len(layout.columns), *widths]) and len(lines[-1]) < 10_000
        is_words = not has_values and any(cell.lower() not in MISSING for cell in filled)
        is_summary = any(cell.lower().rstrip(":") in _SUMMARIES for cell in filled[:1])
        is_no_sample = is_words or is_summary or (is_short and is_unfinished)
        if filled and is_no_sample and lines[-1].count('"') % 2 == 0:
            yield f"Line {first + len(lines) - 1} is left out: {shorten(lines[-1], 40)!r}."
        elif filled:
            return
        is_unfinished = False
        lines.pop()


class _Rows:
    """Splits lines. Each way gives the rows' line numbers, and all cells, row after row."""

    def __init__(self, layout: Layout, least: int, timed: bool):
        self._layout, self._least, self._timed = layout, least, timed
        self._width = len(layout.columns)
        self._header = trimmed([column.label for column in layout.columns])
        self.notes: list[str] = []

    def regular(self, lines: list[str], first: int) -> tuple[range, list[str]] | None:
        """Where plain splitting is enough."""
        separator = self._layout.separator
        if separator == " ":
            lines = [" ".join(line.split()) for line in lines]
        text = separator.join(lines)
        if any(sign in text for sign in ('"', *_COMMENT_SIGNS)):
            return None
        counts = set(map(str.count, lines, itertools.repeat(separator)))
        if len(counts) != 1 or (count := counts.pop() + 1) < self._least:
            return None
        label = next(filter(None, self._header), None)
        if (label and label in text) or not all(
            map(str.strip, lines, itertools.repeat(f"{separator} "))
        ):
            return None
        cells = text.split(separator)
        if any(any(cells[index::count]) for index in range(self._width, count)):
            return None
        self._note_end(first, count)
        return range(first, first + len(lines)), cells

    def irregular(self, lines: list[str], first: int) -> tuple[list[int], list[str]]:
        width, header, timed = self._width, self._header, self._timed
        numbers: list[int] = []
        flat: list[str] = []
        is_comment = [COMMENT.match(line) is not None for line in lines]
        plain = ["" if skip else line for line, skip in zip(lines, is_comment, strict=True)]
        try:
            for index, cells in records(plain, self._layout.separator, strict=True):
                if not "".join(cells).strip():
                    # With no time to go by, leaving out an empty sample would shift later ones.
                    if not timed and width == 1 and not cells and not is_comment[index]:
                        raise InputError(
                            f"line {first + index} is blank, which may be a missing sample. Write "
                            "NaN there, or remove the line."
                        )
                    if timed or len(cells) < (max(self._least, 2) if self.notes else width):
                        continue
                elif header and cells[0].endswith(header[0]) and trimmed(cells) == header:
                    continue
                if len(cells) != width:
                    if len(cells) < self._least or "".join(cells[width:]).strip():
                        raise self._ragged(first + index, len(cells))
                    self._note_end(first + index, len(cells))
                    cells = (cells + [""] * width)[:width]
                numbers.append(first + index)
                flat += cells
        except BrokenQuote as error:
            line = first + error.args[0]
            raise InputError(
                f"line {line}: a quote is not closed, or text follows it. Correct it."
            ) from None
        return numbers, flat

    def _note_end(self, line: int, count: int) -> None:
        if count < self._width and not self.notes:
            self.notes.append(
                f"Rows such as line {line} end before {self._layout.columns[count]}. Their cells "
                "are taken as the first columns."
            )

    def _ragged(self, line: int, count: int) -> InputError:
        remedy = "Give every row a cell for each column, even an empty one."
        if self._layout.separator == "," and count > self._width:
            remedy = "If its numbers hold commas, quote them or put semicolons between the cells."
        return InputError(
            f"line {line} has {count} cell(s) for {self._width} columns. {remedy} {SKIP_HINT}"
        )
