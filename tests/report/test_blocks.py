import pytest

from jaxtraffic.cli.terminal import progress
from jaxtraffic.report import blocks as b

MARKUP = "<b>[red]{{1+1}}:smile:\x1b[2J"


@pytest.mark.parametrize(
    "block",
    [
        b.Heading(MARKUP),
        b.Paragraph(MARKUP),
        b.Notes([MARKUP]),
        b.Warnings([MARKUP]),
        b.Topics([(MARKUP, MARKUP)]),
        b.Table([MARKUP], [[MARKUP]]),
    ],
)
def test_a_users_text_stays_text(block):
    page = b.as_page(MARKUP, [b.Details([block]), b.Picture(b"png", f'"{MARKUP}')])
    assert "<b>" not in page
    assert page.count("&lt;b&gt;[red]{{1+1}}") >= 4
    assert MARKUP.replace("\x1b", "?") in b.as_text([block])


def test_the_terminal_leaves_out_details_and_empty_blocks_and_ends_with_the_warnings():
    report = [
        b.Warnings(["Careful."]),
        b.Heading("Road"),
        b.Table(["name", "unit", "prior"], [["a", "", "vague"]], details=["prior"]),
        *(b.Paragraph(""), b.Notes([]), b.Topics([]), b.Table(["x"], [])),
        b.Details([b.Paragraph("More.")]),
    ]
    assert b.as_text(report) == "Road\nname\na\n\nWarning: Careful."
    page = b.as_page("", report).partition("<body>")[2]
    assert page.index("Careful.") < page.index("vague") < page.index("More.")
    assert "unit" not in page
    assert [page.count(tag) for tag in ("<table", "<ul", "<p", "<dl")] == [1, 1, 1, 0]


def test_the_terminal_caps_a_long_table_and_the_page_does_not():
    table = b.Table(["n"], [[str(k)] for k in range(1002)], most_printed=2)
    assert b.as_text([table]) == "n\n0\n1\n... and 1,000 more, in report.html."
    assert ">1001</td>" in b.as_page("", [table])


def test_a_log_gets_each_stage_and_each_tenth(capsys):
    with progress("Work") as show:
        show("start")
        for done in range(1, 1001):
            show(done, 1000)
    lines = capsys.readouterr().err.splitlines()
    assert (len(lines), lines[0], lines[-1]) == (12, "Work: start", "Work: 1,000 of 1,000")


def test_a_narrow_terminal_loses_no_word_of_a_table():
    header, row = ["A long heading of many words"] * 3 + ["End"], ["1.5", "2.5", "3.5", "last"]
    text = b.as_text([b.Table(header, [row])], width=50)
    assert sorted(text.split()) == sorted(" ".join(header + row).split())
    assert max(map(len, text.splitlines())) <= 50
