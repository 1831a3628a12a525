"""The HTML report, parsed for tests."""

from html.parser import HTMLParser

from synthetic_results import results_of

from dgstudy.report.sweep import Sweep


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        if self.tags[-1:] != ["style"]:
            self.text += data


def sweep_of(*arguments, **options):
    return Sweep(results_of(*arguments, **options), typeset=True)
