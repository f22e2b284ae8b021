"""Finds installed fonts for the characters that Matplotlib's own lacks, such as Chinese."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager


def having(characters: set[str]) -> list[str]:
    """Font families that hold as many of the characters as any do, plain sans-serif ones first."""
    left, families = {ord(character) for character in characters}, []
    for name, file in _installed():
        with suppress(OSError, RuntimeError):
            if left and (held := {code for code in left if font_manager.get_font(file).get_char_index(code)}):
                left -= held
                families.append(name)
    return families


def advice(lacking: set[str]) -> str:
    shown = "".join(sorted(lacking)[:10])
    return f"no installed font has '{shown}', so the figures show boxes; install one that does, such as Noto Sans CJK"


@cache
def _installed() -> list[tuple[str, str]]:
    """Matplotlib's list is made once, and misses what was installed since."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):
            manager.addfont(file)
    upright = (font for font in manager.ttflist if font.style == "normal" and "Last Resort" not in font.name)
    files = {font.name: str(font.fname) for font in upright}
    return sorted(files.items(), key=lambda font: ("Sans" not in font[0], "Mono" in font[0], font[0]))
