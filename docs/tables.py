"""Markdown tables for the generated pages. Cells are Markdown already, so nothing is escaped."""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
