"""Tables as the docs have them."""


def print_table(rows, left=1):
    """Each row, a dict by heading, as it comes. The first `left` columns are of text."""
    for k, row in enumerate(rows):
        if not k:
            print(_line(row), f"|{'---|' * left}{'--:|' * (len(row) - left)}", sep="\n")
        print(_line(row.values()), flush=True)
    print()


def _line(cells):
    return "|" + "".join(f" {cell} |" if cell != "" else " |" for cell in cells)


def percent(share):
    return f"{share:.1%}".replace("100.0", "100")


def rough(number):
    """As 7.3e5."""
    return f"{number:.1e}".replace("e+0", "e").replace("e+", "e")
