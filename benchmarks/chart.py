"""Draws docs/performance.svg from the table of goals in docs/performance.md."""

import re
from pathlib import Path
from xml.sax.saxutils import escape

_DOCS = Path(__file__).parents[1] / "docs"
_ROW = re.compile(r"^\| ([^|]+) \| (CPU|Throughput) \| ([0-9.]+) \| at \w+ ([0-9.]+) \| (met|missed) \|$", re.MULTILINE)
_TITLES = {"CPU": "CPU time, as a share of LDM's (less is better)", "Throughput": "Throughput, as a multiple of LDM's"}
_COLOURS = {"met": "#2b7bba", "missed": "#e08a1e"}
_LEFT = 270
_PLOT = 400
_STEP = 26


def _text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def _line(x: float, top: float, bottom: float, style: str) -> str:
    return f'<line x1="{x:.0f}" x2="{x:.0f}" y1="{top:.0f}" y2="{bottom:.0f}" stroke="#222" {style}/>'


def main() -> None:
    rows = _ROW.findall((_DOCS / "performance.md").read_text())
    shapes = []
    y = 0
    for measure, title in _TITLES.items():
        bars = [(role, float(ratio), float(goal), verdict) for role, of, ratio, goal, verdict in rows if of == measure]
        scale = _PLOT / max(1.0, *(max(ratio, goal) for _, ratio, goal, _ in bars))
        top = y = y + 44
        shapes += [_text(16, y - 16, title, 'font-weight="bold"'), _text(_LEFT + scale - 14, y - 3, "LDM")]
        for role, ratio, goal, verdict in bars:
            size = f'width="{ratio * scale:.0f}" height="18"'
            shapes.append(f'<rect x="{_LEFT}" y="{y + 4}" {size} fill="{_COLOURS[verdict]}"/>')
            shapes.append(_text(_LEFT - 8, y + 18, role, 'text-anchor="end"'))
            shapes.append(_text(_LEFT + _PLOT + 12, y + 18, f"{ratio:.2f}, {verdict}"))
            shapes.append(_line(_LEFT + goal * scale, y + 1, y + _STEP - 1, 'stroke-width="3"'))
            y += _STEP
        shapes.append(_line(_LEFT + scale, top, y, 'stroke-dasharray="3"'))
    shapes.append(_text(_LEFT, y + 26, "The thick mark on each bar is its goal."))
    size = f'width="{_LEFT + _PLOT + 110}" height="{y + 40}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    (_DOCS / "performance.svg").write_text("\n".join([start, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"]))


if __name__ == "__main__":
    main()
