"""The dashboard, for ``panel serve --address 127.0.0.1``. Its views are in the package."""

from tuckerlab.dashboard import TITLE, page

page().servable(title=TITLE)
