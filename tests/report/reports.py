"""Write a report and read it back as a reader sees it."""

import base64
import re
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from agelogit import make_outcome
from agelogit.report import write_report


class Page(HTMLParser):
    """`text` is what is visible with every fold closed. `tables` go by caption, without number."""

    def __init__(self, html):
        super().__init__()
        self.html, self.text, self.folded = html, "", ""
        self.tags, self.tables, self.figures, self._open = set(), {}, {}, []
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            source, description = dict(attrs)["src"], dict(attrs)["alt"]
            self.figures[description] = base64.b64decode(source.partition(",")[2]).decode()
        elif tag != "meta":
            self._open.append(tag)
        if tag == "table":
            self._caption, self._rows = "", []
        elif tag == "tr":
            self._rows.append([])
            self._is_spanner = ("class", "spanner") in attrs
        elif tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop() == tag
        if tag in ("td", "th"):
            self.handle_data(" ")
        if tag == "tr" and self._is_spanner:
            self._rows.pop()
        if tag == "table":
            self.tables.setdefault(re.sub(r"^Table \d+\. ", "", self._caption), self._rows)

    def handle_data(self, data):
        if "details" in self._open:
            self.folded += data
        elif "style" not in self._open:
            self.text += data
        if "caption" in self._open:
            self._caption += data
        elif {"td", "th"} & set(self._open):
            self._rows[-1][-1] += data

    def table(self, start):
        (rows,) = (rows for caption, rows in self.tables.items() if caption.startswith(start))
        return rows

    def row(self, table, label):
        return next(row[1:] for row in self.table(table) if row[0] == label)

    def words_in(self, figure):
        root = ElementTree.fromstring(self.figures[figure])
        return ["".join(node.itertext()) for node in root.iter("{http://www.w3.org/2000/svg}text")]


def report(folder, model, X, y, **options):
    path = folder / "report.html"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # they belong in the report
        write_report(model, X, y, path, **options)
    return Page(path.read_text("utf-8"))


def fitted(model, X, y, **options):
    """The model, and the fit's warnings as text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y, **options)
    return model, [str(one.message) for one in caught]


def spread_entries():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 30, 400)
    y = make_outcome(entry + rng.uniform(0, 9, 400), rng.random(400) < 0.5, entry=entry)
    return pd.DataFrame({"dose": rng.normal(size=400)}), y


def numbers(cell):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", cell.replace(",", ""))]
