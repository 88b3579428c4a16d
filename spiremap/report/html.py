"""The parts of a page. Whatever comes from a result is escaped here."""

import base64
import io
from collections.abc import Mapping
from html import escape

from astropy.table import Table
from matplotlib.figure import Figure

from spiremap.files.cards import Scalar
from spiremap.results.verdict import Verdict

_DPI = 110  # the widest figure then fills the page's column at about one pixel to one
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9e0 }
h3 { margin: 0 0 .4rem; font-size: 1.1rem }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr));
        gap: 1rem; align-items: start }
.verdict { padding: .8rem 1rem; border-left: .4rem solid; align-self: stretch }
body > .verdict { margin-top: 1rem }
.verdict p, .verdict ul { margin: .3rem 0 }
.good { border-color: #26803f; background: #eef8f0 }
.unknown { border-color: #b9830a; background: #fdf7e7 }
.poor { border-color: #bd2c2c; background: #fdefef }
figure { margin: 1rem 0 }
img { max-width: 100% }
figcaption { color: #505a6b; font-size: .9rem }
pre { overflow-x: auto; background: #f4f5f7; padding: .8rem }
table { border-collapse: collapse; width: 100%; font-size: .9rem }
caption { text-align: left; font-weight: bold }
th, td { text-align: left; vertical-align: top; padding: .15rem .5rem .15rem 0;
         border-bottom: 1px solid #e6e9ee }
th { font-weight: normal; color: #505a6b; width: 45% }
.wide { overflow-x: auto; overflow-wrap: normal }
.wide th { width: auto; vertical-align: bottom }
"""


def page(title: str, body: str) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
</body>
</html>
"""


def rows(given: Table, columns: Mapping[str, tuple[str, str]]) -> str:
    """`columns` gives the label and the format of each that is shown, if the table has it."""
    shown = {name: columns[name] for name in columns if name in given.colnames}
    head = "".join(f"<th>{escape(label)}</th>" for label, _ in shown.values())
    lines = ""
    for row in given:
        cells = (format(row[name], style) for name, (_, style) in shown.items())
        lines += "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>\n"
    return f'<div class="wide"><table><tr>{head}</tr>\n{lines}</table></div>'


def figure(drawn: Figure, caption: str) -> str:
    picture = io.BytesIO()
    drawn.savefig(picture, format="png", dpi=_DPI)
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return (
        f'<figure><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>\n"
    )


def verdict(judged: Verdict) -> str:
    body = "".join(f"<p>{escape(finding)}</p>" for finding in judged.findings)
    if judged.advice:
        steps = "".join(f"<li>{escape(step)}</li>" for step in judged.advice)
        body += f"<p><b>What to try</b></p><ul>{steps}</ul>"
    return f'<div class="verdict {judged.grade}"><h3>{escape(judged.headline)}</h3>{body}</div>'


def table(caption: str, values: Mapping[str, Scalar]) -> str:
    lines = ""
    for name, value in values.items():
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        lines += f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>\n"
    return f"<table><caption>{caption}</caption>\n{lines}</table>"


def pair(left: str, right: str) -> str:
    return f'<div class="pair">{left}{right}</div>\n'
