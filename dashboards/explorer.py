"""The dashboard, for ``panel serve --address 127.0.0.1``. ``app.py`` builds its page."""

from tuckerlab.dashboard import TITLE, page

page().servable(title=TITLE)
