"""Record the "speed" or the "reliability" of products, for `docs/tables.py`."""

import argparse
from pathlib import Path

from tuckerlab._support.files import write_file
from tuckerlab.experiments import products, summaries

RECORDED = Path(__file__).with_name("recorded")
TRIALS = 108  # per family: three at each order and tolerance

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "reliability"])
    what = parser.parse_args().what
    if what == "speed":
        table = products.product_benchmark()
    else:
        table = summaries.reliability(products.product_reliability(trials=TRIALS))
    print(table.to_string(index=False))
    RECORDED.mkdir(exist_ok=True)
    write_file(RECORDED / f"product_{what}.csv", table.to_csv(index=False, float_format="%.4g"))
