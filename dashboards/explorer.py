"""The dashboard, for ``panel serve``. ``app.py`` builds its page."""

from tuckerlab.dashboard import TITLE, page

page().servable(title=TITLE)
