"""Fail unless pytest's JUnit file shows that the browser's tests ran. Elsewhere they may skip."""

import sys
from xml.etree import ElementTree

cases = ElementTree.parse(sys.argv[1]).iter("testcase")
names = {f"{case.get('classname')}.{case.get('name')}": case for case in cases}
pages = {name: case for name, case in names.items() if "tests.report." in name}
skipped = [name for name, case in pages.items() if case.find("skipped") is not None]
in_browser = [name for name in pages if "browser" in name]
if skipped or not in_browser:
    sys.exit(f"The calculator was not tested in a browser. Skipped: {skipped}")
print(f"{len(in_browser)} tests ran in the browser.")
