from vsmgw.cli.terminal import print_sheet
from vsmgw.report import new_figure
from vsmgw.report.sheet import Sheet


def sheet_with_every_block(draw):
    sheet = Sheet("Title")
    sheet.heading("Heading")
    sheet.text("Text")
    sheet.text("Detail", page_only=True)
    sheet.verdict("Verdict", ok=True)
    sheet.note("Caveat")
    sheet.tiles([("Tile", "5 (4 to 6)")])
    sheet.table(["Column"], [[f"row{number}"] for number in range(23)])
    sheet.figure(draw, "Caption")
    return sheet


def test_the_page_has_every_block(tmp_path):
    sheet_with_every_block(new_figure).write(tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text()
    for text in ("Heading", "Text", "Detail", "Verdict", "Caveat", "Tile", "row22", "Caption"):
        assert text in html
    # The interval stands under its figure, without brackets.
    assert "4 to 6" in html and "(4 to 6)" not in html


def test_the_terminal_gets_the_short_form_and_draws_nothing(capsys):
    def draw():
        raise AssertionError("a figure was drawn for the terminal")

    print_sheet(sheet_with_every_block(draw))
    text = capsys.readouterr().out
    assert text.startswith("Title\n\nHeading\nText\nVerdict\nNote: Caveat\n  Tile  5 (4 to 6)\n")
    assert "row19" in text and "row20" not in text
    assert text.endswith("… and 3 more: see --report or --json\n")
