"""Users' text, made fit for a card."""

import html
import re

from qregime.regime.base.labels import tidy

_MARKUP = re.compile(r"[\\`*_\[\]|~#@$]|:(?=[^\s\d])|(?<=www)\.|^[-+=]|(?<=\d)[.)](?= )")


def plain(text: str) -> str:
    """As Markdown that shows just this text: no emphasis, link, image, table cell, heading or HTML."""
    return html.escape(_MARKUP.sub(r"\\\g<0>", tidy(text)), quote=False)


def shortened(text: str, most: int = 32) -> str:
    """In the middle, since names of drugs often differ only in their strength."""
    text = tidy(text)
    return text if len(text) <= most else text[: most - most // 3 - 1] + "…" + text[-(most // 3) :]
