import textwrap

import pytest

PROSE = [
    "It was late when the fox came down to the river. Nobody saw it, for the moon had gone behind the hill and the "
    "lamps of the village were out. It drank, and listened for a while.",
    "In the morning there were tracks in the mud by the mill. The miller, who had hens, followed them as far as the "
    "wood and there lost heart. He went home.",
]
WRAPPED = [textwrap.fill(paragraph, 70) for paragraph in PROSE]
SENTENCES = {
    "gbk": "今天天气很好，我们一起去公园散步。\n他在图书馆里看了一个下午的书。\n",
    "big5": "今天天氣很好，我們一起去公園散步。\n他在圖書館裡看了一個下午的書。\n",
    "shift_jis": "今日は天気がいいので、公園を散歩しました。\n彼は図書館で本を読んでいます。\n",
    "euc_jp": "今日は天気がいいので、公園を散歩しました。\n彼は図書館で本を読んでいます。\n",
    "iso2022_jp": "今日は天気がいいので、公園を散歩しました。\n",
    "euc_kr": "오늘은 날씨가 좋아서 공원에서 산책을 했습니다.\n그는 도서관에서 책을 읽고 있습니다.\n",
    "cp1251": "Сегодня хорошая погода, и мы идём гулять в парк.\nОн весь день читал книгу в библиотеке.\n",
    "cp1252": "« Ça va ? » – Très bien, merci… Größe, ação, pää.\n",
}


def texts(rows):
    return [row["text"] for row in rows]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("a\n\nb\n<|endoftext|>\nc\nd\n<|endoftext|>\n", ["a\n\nb", "c\nd"]),
        ("<|startoftext|>a\nb<|endoftext|>\n<|startoftext|>c<|endoftext|>", ["a\nb", "c"]),
        ("a <|endoftext|> b", ["a", "b"]),
        ("<s>a\nb</s>\n<s>c</s>", ["a\nb", "c"]),
        ("\n \n".join(WRAPPED), WRAPPED),
        ("\n".join(WRAPPED), WRAPPED),
        ("A:\nHi.\n\nB:\nHo.\n\n\nA:\nBye.\n", ["A:\nHi.", "B:\nHo.", "A:\nBye."]),
    ],
)
def test_a_text_is_cut_where_its_layout_shows_and_that_is_told(read, caplog, content, rows):
    assert texts(read("a.txt", content)) == rows
    [told] = caplog.messages
    assert "a row is" in told and r"--delimiter '\n'" in told
    assert texts(read("a.txt", content, delimiter="\n")) == [line for line in content.split("\n") if line.strip()]


@pytest.mark.parametrize(
    "lines",
    [
        [*PROSE, "", *PROSE],
        ["One.", "Two\tthings.", "Three."],
        ["\tindented", "\tagain"],
        ["The token <|endoftext|> ends a text.", "Another line."],
        [f"a photograph of {number} brown dogs on a beach" for number in range(20)],
    ],
)
def test_one_stray_sign_does_not_change_the_rows(read, lines):
    assert texts(read("a.txt", "\n".join(lines))) == [line for line in lines if line]


def test_a_line_of_spaces_parts_paragraphs(read):
    assert texts(read("a.txt", "a\nb\n \t\nc\n\xa0\nd", delimiter="\n\n")) == ["a\nb", "c", "d"]


@pytest.mark.parametrize(("between", "delimiter"), [("\t", None), ("\t", "\t"), (" ||| ", " ||| "), ("|", "|")])
def test_lines_of_two_cells_are_pairs(read, caplog, between, delimiter):
    pairs = [("Sit.", "Setz dich."), ('"Go," he said.', '"Geh", sagte er.')]
    rows = read("a.txt", "".join(between.join(pair) + "\n" for pair in pairs), delimiter=delimiter)
    assert rows == [{"prompt": prompt, "completion": completion} for prompt, completion in pairs]
    assert "--prompt-column 2" in caplog.text


def test_a_text_with_tabs_can_still_be_read_by_line(read):
    for options in ({"delimiter": "\n"}, {"columns": {"text": "text"}}):
        assert texts(read("a.txt", "a.\tb\nc\td\n", **options)) == ["a.\tb", "c\td"]
    with pytest.raises(ValueError, match=r"--prompt-column 1 --completion-column 2.*--delimiter '\\n'"):
        read("a.txt", "Go.\tGeh.\tCC-BY\nHi.\tHallo!\tCC-BY\n")


def test_lines_that_may_be_cells_are_pointed_out(read, caplog):
    assert texts(read("a.txt", "Sit.;Setz dich.\nGo.;Geh.")) == ["Sit.;Setz dich.", "Go.;Geh."]
    assert "pass --delimiter ';'" in caplog.text


def test_markdown_is_cut_into_sections(read):
    sections = ["# Title\n\n## One\n\na\n\n```sh\n# no heading\n```", "## Two\nb"]
    assert texts(read("a.md", "\n\n".join(sections))) == sections
    assert texts(read("a.md", "a\nb\n\nc\n")) == ["a\nb", "c"]


@pytest.mark.parametrize("encoding", SENTENCES)
def test_a_code_page_is_detected_and_told(read, caplog, encoding):
    text = "plain\n" + SENTENCES[encoding]
    assert texts(read("a.txt", text.encode(encoding))) == text.splitlines()
    [told] = caplog.messages
    assert "is read as" in told and "--encoding" in told


def test_a_two_byte_code_page_survives_the_ends_of_blocks(read):
    line = "x" + SENTENCES["gbk"].replace("\n", " ") * 4000
    assert texts(read("a.txt", line.encode("gbk"))) == [line]
    with pytest.raises(ValueError, match="line 2: the bytes are not valid gb18030"):
        read("a.txt", f"{line}\n好".encode("gbk")[:-1])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("你好", "gbk"),
        ("She 奋的烘敬", "gbk"),
        ("将辞咯板" * 20, "gbk"),
        ("Hi.\t嗨。", "gbk"),
        ("謝謝", "big5"),
        ("안녕", "euc_kr"),
        ("Dobře, děkuji.", "cp1250"),
        ("Nasılsın, kardeş?", "cp1254"),
        ("Bücher", "mac_roman"),
    ],
)
def test_a_code_page_that_is_in_doubt_is_refused(read, text, encoding):
    with pytest.raises(ValueError, match="--encoding"):
        read("a.txt", text.encode(encoding))
