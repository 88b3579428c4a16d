"""What a figure or a report holds."""

from html.parser import HTMLParser


def lines(figure):
    return {line.get_label(): line.get_xydata().T for line in figure.axes[0].lines}


def images(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
