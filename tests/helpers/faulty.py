"""Run the command line with a fault in each method of the dashboard that the address asks for.

The seed picks the method, so that one server can show them all.
"""

from tuckerlab.cli import main
from tuckerlab.dashboard.runs import Runner
from tuckerlab.dashboard.sums_view import SumsView

PLACES = {
    "building": (SumsView, "make_charts"),
    "starting": (SumsView, "plan"),
    "working": (Runner, "_next"),
    "writing": (SumsView, "about"),
    "drawing": (SumsView, "drawings"),
    "a slider": (SumsView, "control_changed"),
    "a button": (SumsView, "reset"),
    "the download": (SumsView, "_csv"),
}


def break_at(seed, owner, name):
    works = getattr(owner, name)

    def fails(self, *args):
        settings = self.trail.case if owner is Runner else self.settings
        if settings["seed"] == seed:
            raise RuntimeError(f"<i>{name} broke")
        return works(self, *args)

    setattr(owner, name, fails)


if __name__ == "__main__":
    for seed, place in enumerate(PLACES.values(), 1):
        break_at(seed, *place)
    main()
