"""Fill a template and write it as one HTML file. Users' text stays text."""

import os
from typing import Any

from agelogit._utils import import_extra, write_whole


def write_page(template: str, path: str | os.PathLike[str], **values: Any) -> None:
    """`template` is a file of `_templates/`. In a script, pass values through `tojson`."""
    jinja = import_extra("jinja2", "report")
    environment = jinja.Environment(
        loader=jinja.PackageLoader("agelogit.report", "_templates"),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template).render(values)
    write_whole(path, page.encode(errors="backslashreplace"))  # a file's name need not be UTF-8
