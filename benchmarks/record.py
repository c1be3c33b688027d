"""Run benchmarks, and record their tables for the docs. ``python docs/tables.py`` shows them."""

import argparse
from pathlib import Path

import cells
import fixed_rank
import functions
import ivp
import products
import small_calls
import switches

from tuckerlab._support.files import write_file
from tuckerlab._support.threads import on_one_blas_thread

RECORDED = Path(__file__).with_name("recorded")
TABLES = {
    "solver_calls": small_calls.speed,
    "compiling": small_calls.compiling,
    "cell_speed": cells.speed,
    "cell_scaling": cells.scaling,
    "ivp_speed": ivp.speed,
    "ivp_accuracy": ivp.accuracy,
    "sum_switch": switches.of_sums,
    "product_switch": switches.of_products,
    "product_speed": products.speed,
    "product_reliability": products.reliability,
    "fixed_rank": fixed_rank.speed,
    "function_speed": functions.speed,
    "function_reliability": functions.reliability,
    "function_features": functions.features,
}
ON_ALL_THREADS = {"product_speed"}  # Its rivals gain from them.

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES, metavar="TABLE", help="%(choices)s")
    for name in parser.parse_args().tables:
        table = on_one_blas_thread(TABLES[name], name not in ON_ALL_THREADS)
        print(table.to_string(index=False), flush=True)
        write_file(RECORDED / f"{name}.csv", table.to_csv(index=False, float_format="%.4g"))
