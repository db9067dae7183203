"""Runs while the manual is built."""

import re


def on_post_page(page_html, **_):
    """Remove the tooltips that show where a name is defined, since those paths are private."""
    return re.sub(r' title="[^"]*jaxmot\._[^"]*"', "", page_html)
