"""Saving a figure so that labels in Chinese, Japanese or Korean show."""

from __future__ import annotations

from functools import cache
from typing import IO, Any

from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text
from noto_cjk_sans_jp_regular import FONT_PATH


def save_figure(figure: Figure, file: IO[bytes], kind: str, **options: Any) -> None:
    """`kind` is a format such as "png", and `options` are those of `savefig`."""
    lacking = [text for text in figure.findobj(Text) if _lacks_glyphs(text)]
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), _east_asian_font()])
    # Publishers refuse Type 3 fonts, but Type 42 cannot hold that font's kind of outline.
    with rc_context({"pdf.fonttype": 3 if lacking else 42}):
        figure.savefig(file, format=kind, **options)


def _lacks_glyphs(text: Text) -> bool:
    if text.get_text().isascii():
        return False
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    return not all(font.get_char_index(ord(x)) for x in text.get_text() if not x.isspace())


@cache
def _east_asian_font() -> str:
    font_manager.fontManager.addfont(str(FONT_PATH))
    return font_manager.FontProperties(fname=str(FONT_PATH)).get_name()
