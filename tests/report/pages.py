"""A page as a reader sees it, and names that a page must keep as text."""

import base64
from html.parser import HTMLParser

ODD_MODEL = '_<script>alert("m")</script>'
REVERSES_TEXT = "\u202e"
ODD_SITE = "$\\bad{$ <img src=x> 東京" + REVERSES_TEXT


class Page(HTMLParser):
    """A page's tags, links, visible text and figures."""

    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self._texts = []
        self.feed(path.read_text(encoding="utf-8"))

    @property
    def text(self):
        return " ".join(" ".join(self._texts).split())

    @property
    def images(self):
        return [base64.b64decode(link.partition(",")[2]) for link in self.links if link.startswith("data:")]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self._texts.append(data)
