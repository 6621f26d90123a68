"""Text and pictures of a state and the last step's counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.roster import Roster

TEAM_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_WIDTH, _LINE, _BAR_LEFT, _BAR_RIGHT = 480, 24, 140, 390
_TILE = 76


@dataclass(frozen=True)
class Frame:
    title: str
    gauges: dict[str, tuple[int, int]]
    roster: Roster
    last: tuple[list[Ints], Floats] | None  # The last step's counts and rewards.

    def sections(self) -> list[tuple[str, str, dict[str, tuple[int, int]]]]:
        """Headings, each with a colour and its bars as (value, highest value)."""
        sections = [(self.title, "#444444", self.gauges)]
        for i, (team, size) in enumerate(zip(self.roster.team_names, self.roster.team_sizes)):
            heading = f"{team}: reward {self.last[1][i]:+.3g}" if self.last else team
            bars = {
                action: (int(self.last[0][i][a]) if self.last else 0, size)
                for a, action in enumerate(self.roster.action_names[i])
            }
            sections.append((heading, TEAM_COLOURS[i % len(TEAM_COLOURS)], bars))
        return sections


def as_text(frame: Frame) -> str:
    lines = []
    for heading, _, bars in frame.sections():
        lines.append(heading)
        for name, (value, top) in bars.items():
            bar = "#" * round(20 * value / max(top, 1))
            lines.append(f"  {name:<12} {bar:.<20} {value}/{top}")
    return "\n".join(lines)


def as_image(frame: Frame) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw, ImageFont

    sections = frame.sections()
    height = sum(_LINE * (len(bars) + 1) + 12 for _, _, bars in sections) + 12
    image = Image.new("RGB", (_WIDTH, height), "white")
    pen, y = ImageDraw.Draw(image), 12
    for heading, colour, bars in sections:
        pen.text((16, y), heading, colour, ImageFont.load_default(17))
        for name, (value, top) in bars.items():
            y += _LINE
            font, filled = ImageFont.load_default(14), value / max(top, 1)
            pen.text((28, y), name, "black", font)
            pen.rectangle((_BAR_LEFT, y + 2, _BAR_RIGHT, y + 16), "#E8E8E8")
            if value:
                end = _BAR_LEFT + filled * (_BAR_RIGHT - _BAR_LEFT)
                pen.rectangle((_BAR_LEFT, y + 2, end, y + 16), colour)
            pen.text((_BAR_RIGHT + 10, y), f"{value}/{top}", "black", font)
        y += _LINE + 12
    return np.array(image)


def as_tiles(frame: Frame, columns: int) -> NDArray[np.uint8]:
    """The teams side by side, with a tile for each bar. Its colour deepens with the count."""
    from PIL import Image, ImageColor, ImageDraw, ImageFont

    (title, ink, _), *teams = frame.sections()
    rows, width = -(-max(len(bars) for _, _, bars in teams) // columns), _TILE * columns + 16
    image = Image.new("RGB", (width * len(teams) + 16, _TILE * rows + 3 * _LINE), "white")
    pen, large, small = ImageDraw.Draw(image), *map(ImageFont.load_default, (17, 14))
    pen.text((16, 10), title, ink, large)
    for team, (heading, colour, bars) in enumerate(teams):
        pen.text((16 + team * width, 10 + _LINE), heading, colour, large)
        for tile, (name, (value, top)) in enumerate(bars.items()):
            x, y = (
                16 + team * width + tile % columns * _TILE,
                14 + 2 * _LINE + tile // columns * _TILE,
            )
            depth = 0.8 * (value / top) ** 0.5
            fill = tuple(round(240 + depth * (part - 240)) for part in ImageColor.getrgb(colour))
            pen.rectangle((x, y, x + _TILE - 4, y + _TILE - 4), fill)
            pen.text((x + 6, y + 6), f"{name}\n{value}", "black", small)
    return np.array(image)
