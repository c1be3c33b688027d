"""The dashboard, for ``panel serve dashboards/explorer.py``. Its views are in the package."""

from tuckerlab.dashboard import TITLE, page

page().servable(title=TITLE)
