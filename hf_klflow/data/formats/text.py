"""Plain text: a file is cut into rows where its layout shows, and a folder of text or source files is a row a file.

A row is a line unless the file's start shows otherwise. Any other reading is reported, and `--delimiter` overrides it.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

from hf_klflow.data.files.decoding import NotText, read_blocks, read_lines
from hf_klflow.data.formats import text_layout as layout
from hf_klflow.data.formats.tables import read_cells
from hf_klflow.data.reading import MAX_ROW_CHARACTERS, Options, Records, Report, too_large

MARKDOWN = (".md", ".markdown")
_JSON_OR_TABLE = re.compile(r'\{"\w+": ?.*\}$|(?:text|prompt|instruction|question)[\t,;]\w+$', re.IGNORECASE)
_START_MARK = re.compile(r"\A\s*(<\|startoftext\|>|<\|begin_of_text\|>|<s>|<bos>|<BOS>)")
_HEADING = re.compile(r"#{1,6}[ \t]")
_FENCE = re.compile(r" {0,3}(`{3,}|~{3,})")
_SAMPLE_CHARACTERS = 1_000_000
_SAMPLE_LINES = 20_000
_BY_LINE = r"For a row a line, pass --delimiter '\n'."

_Rows = Iterator[tuple[int, str]]  # each with the line where it starts


def read_text(path: Path, options: Options, report: Report) -> Records:
    lines = read_lines(path, options.encoding, report)
    head = list[str]()
    size = 0
    while size < _SAMPLE_CHARACTERS and len(head) < _SAMPLE_LINES and (line := next(lines, "")):
        head.append(line)
        size += len(line)
    if _is_table(head, options):
        yield from _read_table(path, options, report)
        return
    for number, row in _cut(head, chain(head, lines), path, options.delimiter, report):
        if (text := row.strip("\n")) and not text.isspace():
            where = f"{path}, line {number}"
            if number == 1 and _JSON_OR_TABLE.match(text):
                report.add("Files read as plain text that look like JSON Lines or a table (rename them if so)", where)
            if not options.delimiter and layout.END_MARKS[0] in text:
                report.add(f"Rows with {layout.END_MARKS[0]} kept as text (to cut there, pass --delimiter)", where)
            yield where, {"text": text}


def _is_table(head: list[str], options: Options) -> bool:
    delimiter = options.delimiter or "\t"
    if "\n" in delimiter or delimiter in layout.END_MARKS or (not options.delimiter and layout.find_end_mark(head)):
        return False
    if options.columns.get("text") == "text" and not re.search(r"\btext\b", "".join(head[:1]), re.IGNORECASE):
        return False  # the name that a row of plain text has
    several = sum(not line.isspace() for line in head) > 1
    return layout.has_cells(head, delimiter) or (options.delimiter == "\t" and several)


def _read_table(path: Path, options: Options, report: Report) -> Records:
    delimiter = options.delimiter or "\t"
    if not options.delimiter:
        report.note(f"its lines hold tabs, so it is read as a table. {_BY_LINE}", str(path))
    lines = partial(read_lines, path, options.encoding)
    try:
        yield from read_cells(lines, f"{path}, line", options.columns, report, delimiter, quoted=delimiter == "\t")
    except ValueError as error:
        raise ValueError(f"{error} The file was read as a table. {_BY_LINE}") from None


def _cut(head: list[str], lines: Iterator[str], path: Path, delimiter: str | None, report: Report) -> _Rows:
    def guessed(rows: str) -> None:
        report.note(f"a row is {rows}. {_BY_LINE}", str(path))

    if delimiter == "\n":
        return enumerate(lines, 1)
    if delimiter:
        return _split_at(delimiter, lines, path)
    if mark := layout.find_end_mark(head):
        guessed(f"the text up to each {mark}")
        return ((number, _START_MARK.sub("", row).strip()) for number, row in _split_at(mark, lines, path))
    markdown = path.name.lower().removesuffix(".gz").endswith(MARKDOWN)
    if markdown and any(map(_HEADING.match, head)):
        guessed("a heading with its section")
        return _join(_mark_sections(lines), path)
    if layout.has_paragraphs(head) or (markdown and len(layout.block_sizes(head)) > 1):
        guessed("a paragraph, up to a blank line")
        return _split_at("\n\n", lines, path)
    if width := layout.wrap_width(head):
        guessed(f"a paragraph, since the text is wrapped at about {width} columns")
        return _join(_mark_paragraphs(lines, width), path)
    if sign := layout.likely_delimiter(head):
        report.note(f"a row is a line, with its {sign!r} as text. To read cells, pass --delimiter {sign!r}.", str(path))
    elif len(sizes := layout.block_sizes(head)) > 1 and max(sizes) > 1:
        report.note(r"a row is a line. To cut at the blank lines only, pass --delimiter '\n\n'.", str(path))
    return enumerate(lines, 1)


def _split_at(delimiter: str, lines: Iterator[str], path: Path) -> _Rows:
    """Yield the text between delimiters. If those hold a blank line, a line of spaces is one too."""
    if "\n\n" in delimiter:
        lines = ("\n" if line.isspace() else line for line in lines)
    pieces: list[str] = []
    tail = ""
    start = 1
    size = 0  # `tail` is held back because a delimiter may begin in it
    for number, line in enumerate(lines, 1):
        *finished, rest = (tail + line).split(delimiter)
        for piece in finished:
            yield start, "".join(pieces) + piece
            pieces = []
            start = number + (not rest.strip("\n"))
            size = 0
        pieces.append(rest[: -len(delimiter)])
        tail = rest[-len(delimiter) :]
        size += len(pieces[-1])
        if size > MAX_ROW_CHARACTERS:
            raise too_large(f"{path}, line {start}", f"If {delimiter!r} does not separate the rows, pass --delimiter.")
    yield start, "".join(pieces) + tail


def _mark_sections(lines: Iterator[str]) -> Iterator[tuple[bool, str]]:
    """A heading starts a row, unless it is inside fenced code or follows another heading."""
    fence = ""
    has_body = False
    for line in lines:
        heading = not fence and bool(_HEADING.match(line))
        yield heading and has_body, line
        has_body = not heading and (has_body or not line.isspace())
        if (found := _FENCE.match(line)) and found[1].startswith(fence):
            fence = "" if fence else found[1]


def _mark_paragraphs(lines: Iterator[str], width: int) -> Iterator[tuple[bool, str]]:
    """With no blank lines to go by, a paragraph starts after a sentence that left room, or with an indent."""
    for before, line in pairwise(chain(["\n"], lines)):
        if before.isspace() or line.isspace():
            yield True, line
        else:
            indented = line[0].isspace() and not before[0].isspace()
            yield (
                indented or (not layout.is_full(before, line, width) and bool(layout.SENTENCE_END.search(before))),
                line,
            )


def _join(marked: Iterator[tuple[bool, str]], path: Path) -> _Rows:
    """Gather lines into rows. Each line comes with whether it starts one."""
    row = list[str]()
    start = 1
    size = 0
    for number, (starts, line) in enumerate(marked, 1):
        if starts:
            yield start, "".join(row)
            row = []
            start = number
            size = 0
        row.append(line)
        size += len(line)
        if size > MAX_ROW_CHARACTERS:
            raise too_large(f"{path}, line {start}", "Say what separates the rows with --delimiter.")
    yield start, "".join(row)


def _has_end_marks(path: Path, options: Options) -> bool:
    try:
        start = next(read_blocks(path, options.encoding, Report()), "")
    except NotText:
        return False
    return ".txt" in path.name.lower() and layout.find_end_mark(start.splitlines()) in layout.END_MARKS[:2]


def read_whole_files(paths: Sequence[Path], options: Options, report: Report) -> Records:
    """Each file is a row, but for prose that has end marks or that `--delimiter` is to cut."""
    for path in paths:
        prose = path.name.lower().removesuffix(".gz").endswith((".txt", *MARKDOWN))
        if prose and (options.delimiter or _has_end_marks(path, options)):
            yield from read_text(path, options, report)
            continue
        text = ""
        guesses = Report()
        try:
            for block in read_blocks(path, options.encoding, guesses):
                text += block
                if len(text) > MAX_ROW_CHARACTERS:
                    raise too_large(str(path), "In a folder each file is one row: split this one or move it out.")
        except NotText:
            report.add("Files skipped because they are binary or in an unknown encoding (see --encoding)", str(path))
            continue
        for note, where in guesses.notes.items():
            report.note(note, where)
        yield str(path), {"text": text}
