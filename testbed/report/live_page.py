"""The files of the live page, which asks the server for its state and draws it in the browser."""

from testbed.report.page import asset, packed_plotly, render


def page_files() -> dict[str, tuple[bytes, dict[str, str]]]:
    """The body and the headers for each path. None holds anything about the network."""
    script = {"Content-Type": "text/javascript; charset=utf-8"}
    return {
        "/": (render("live.html").encode(), {"Content-Type": "text/html; charset=utf-8"}),
        "/plotly.js": (packed_plotly(), script | {"Content-Encoding": "gzip"}),
        "/plots.js": (asset("plots.js"), script),
        "/live.js": (asset("live.js"), script),
    }
