"""Reads a report back as its reader would: text, and numbers off the charts' own scales."""

import re
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np

import feederflex

_VOID = ("meta", "link", "input")


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tree, self.open = TreeBuilder(), []

    def handle_starttag(self, tag, attrs):
        self.tree.start(tag, dict(attrs))
        self.open.append(tag)
        if tag in _VOID:
            self.handle_endtag(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag
        self.tree.end(tag)

    def handle_data(self, data):
        self.tree.data(data)


def page_of(folder):
    parser = _Parser()
    parser.feed(feederflex.report(folder).read_text(encoding="utf-8"))
    return parser.tree.close()


def text_of(element):
    return " ".join(" ".join(element.itertext()).split())


def section(page, name):
    return page.find(f".//section[@id='{name}']")


def headline(page):
    return page.find(".//strong").text


def drawn(figure, style):
    """The height of a line at the middle of each of 1,200 strips, and how exact that is."""
    ticks = [text for text in figure.iter("text") if text.get("text-anchor") == "end"]
    places = [float(tick.get("y")[:-1]) for tick in reversed(ticks)]
    values = [float(tick.text.replace(",", "").replace("−", "-")) for tick in reversed(ticks)]
    path = figure.find(f".//path[@class='{style}']").get("d")
    x, y = np.array(re.findall(r"([\d.]+),(-?[\d.]+)", path), float).T
    heights = np.interp((np.arange(1200) + 0.5) / 12, x, y)
    return np.interp(heights, places, values), 2e-4 * np.ptp(values)
