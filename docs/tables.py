"""Rewrite the tables between ``<!-- table: NAME -->`` and ``<!-- end -->`` from recorded runs."""

import re
from pathlib import Path

import pandas as pd

from tuckerlab._support.files import bundled, write_file
from tuckerlab.experiments import claims_table, summaries
from tuckerlab.experiments.claims import BEST_FIRST
from tuckerlab.experiments.peers import PEERS
from tuckerlab.reproduction.exhibits import link_exhibits, read_report_text
from tuckerlab.reproduction.results import read_provenance, read_tables

ROOT = Path(__file__).parent.parent
RECORDED = ROOT / "benchmarks/recorded"
# The README's rows: an experiment, how its claim begins, the paper's figure, and how to write our
# value {0} and that of a variant {1}.
OVER_LITERAL = "{0:.1f}×, and {1:.1f}× over a slower variant of the baseline"
TRIMMED = "{0:.1f}×, and {1:.0f}× with our faster variant of KRP"
HEADLINES = [
    ("Figure 1: KRP's gain on 100 terms", "At d = 100", "almost 100×", "{0:.0f}×"),
    ("Figure 2: error if every addition is rounded", "Eager rounding loses", "6.72", "{0:.1f}"),
    ("Figure 2: KRP's gain on terms that cancel", "KRP is clearly", "clearly faster", OVER_LITERAL),
    ("Figure 4: KRP's gain in GMRES", "In GMRES", "up to 11×", TRIMMED),
    ("Figure 4: Kron's gain in GMRES", "Kron gains", "slightly faster", OVER_LITERAL),
    ("Figure 5: order of a transport scheme", "NDG3", "3", "{0:.1f}"),
    ("Figure 6: KRP's gain at high order", "KRP is up to 5", "up to 5×", "{0:.1f}×"),
    ("Figure 6: KRP's gain on a fine grid", "KRP is almost 30", "almost 30×", "{0:.1f}×"),
    ("KRP's time for d terms", "KRP's time is linear", "linear in d", "grows like d^{0:.1f}"),
]


def markdown(table: pd.DataFrame) -> str:
    """Write a table in Markdown."""
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    cells = [[str(cell).replace("|", r"\|") for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def count(judged: pd.DataFrame) -> str:
    """Write how many claims have each verdict."""
    counts = judged["verdict"].value_counts()
    parts = [f"{counts[verdict]} {verdict}" for verdict in BEST_FIRST if verdict in counts]
    return f"The verdicts on {len(judged)} claims are: {', '.join(parts)}."


def headlines(judged: pd.DataFrame) -> str:
    """Write the README's table of verdicts."""
    rows = []
    for experiment, start, paper, form in HEADLINES:
        (claim,) = judged[judged["claim"].str.startswith(start)].itertuples()
        rows.append((experiment, paper, form.format(claim.measured, claim.beside), claim.verdict))
    table = pd.DataFrame(rows, columns=["experiment", "paper", "here", "verdict"])
    return f"{markdown(table)}\n\n{count(judged)}"


def claims(judged: pd.DataFrame) -> str:
    """Write the claims, a table per source."""
    table = summaries.claims(judged).rename(columns={"beside": "variant", "explanation": "remark"})
    parts = []
    for source, own in table.groupby("source", sort=False):
        filled = own.drop(columns="source").loc[:, lambda columns: (columns != "").any()]
        parts.append(f"### {source}\n\n{markdown(filled)}")
    return link_exhibits("\n\n".join(parts), "“[{1}](../../data/recorded/{0}.png)”".format)


def departures() -> str:
    """Write where we depart from the paper."""
    rows = [
        (section["name"], what, why)
        for section in read_report_text()["section"]
        for what, why in section.get("departures", [])
    ]
    return markdown(pd.DataFrame(rows, columns=["where", "what we do", "why"]))


def peers(runs: pd.DataFrame) -> str:
    """Write the times of `auto` and the peers, and its gain over the fastest that was accurate."""
    times = summaries.benchmark(runs).filter(["workload", "auto", *PEERS])
    gains = summaries.peers(runs)[["workload", "speed-up"]]
    return markdown(gains.merge(times).rename(columns={"speed-up": "gain"}))


def split_times(table: pd.DataFrame) -> pd.DataFrame:
    """Split the rows of a benchmark that compare two times into their parts."""
    times = table["case"].str.extract(r"(?P<work>.*) \((?P<theirs>.*) / (?P<ours>.*)\)$")
    sides = table["quantity"].str.extract(r"(?P<rival>.*?) / (?P<call>.*)")
    return times.join(sides).assign(gain=table["measured"].map(summaries.ratio)).dropna()


def small_sums(table: pd.DataFrame) -> str:
    """Write the small calls beside the textbook's."""
    own = split_times(table).query("rival == 'textbook'")
    names = {"call": "call", "work": "size", "theirs": "textbook", "ours": "ours", "gain": "gain"}
    return markdown(own[list(names)].rename(columns=names))


def products(table: pd.DataFrame) -> str:
    """Write the products' times, a column per rival, and what `conserve` costs."""
    own = split_times(table).query("call == 'auto'")
    times = own.pivot_table("theirs", ["work", "ours"], "rival", "first", sort=False).fillna("")
    times = times.reset_index().rename(columns={"work": "workload", "ours": "auto"})
    large = split_times(table).query("call == 'auto at r = 20'").iloc[0]
    memory = value(table, "peak memory")
    kept = table[table["quantity"].str.startswith("with five moments")]["measured"]
    return (
        f"{markdown(times)}\n\nAt r = 40 and n = 2,000, `auto` takes {large['theirs']} and "
        f"{memory} MB. Keeping mass, momentum and energy by `conserve` makes the small sums above "
        f"{kept.min():.1f} to {kept.max():.1f} times slower."
    )


def value(table: pd.DataFrame, quantity: str) -> str:
    """Write the first value of a benchmark whose quantity starts with these words."""
    rows = table[table["quantity"].str.startswith(quantity)]
    return summaries.number(rows["measured"].iloc[0])


def cookie(table: pd.DataFrame) -> str:
    """Write what the default solver takes on the cookie problem."""
    three, four = table["case"].str.extract(r"auto: (.*)\)")[0].iloc[[0, -1]]
    return (
        f"With three parameters of 128 samples each, a solve takes {three} and "
        f"{value(table, 'peak memory')} MB. That is {value(table, 'auto / auto')} times its time "
        f"at 32 samples. Sparse LU at all 2.1 million points would take "
        f"{value(table, 'sparse LU')} times as long, as estimated from 200 of them. With four "
        f"parameters a solve takes {four}."
    )


def transport(table: pd.DataFrame) -> str:
    """Write what a step of the transport solver takes."""
    ours, dense = re.findall(r": ([^;)]*)", table["case"].iloc[0])
    return (
        f"At N_ξ = 100 a step takes {ours}, and the dense one {dense}, which is "
        f"{value(table, 'dense step')} times as long. A loop over `round_sum` takes "
        f"{value(table, 'loop over')} times as long as `round_sums`. A run at N_ξ = 1,024 holds "
        f"{value(table, 'peak memory')} MB."
    )


def running_times(runs: dict[str, dict]) -> str:
    """Write what each notebook took in the recorded run."""
    minutes = {name[:2]: [f"{run['seconds'] / 60:.1f}"] for name, run in runs.items()}
    total = sum(run["seconds"] for run in runs.values()) / 60
    return markdown(pd.DataFrame({"notebook": ["minutes"], **minutes, "all": f"{total:.0f}"}))


def contents() -> dict[str, str]:
    """Return the text of each table, by name."""
    tables, runs = (read(bundled("data/recorded")) for read in (read_tables, read_provenance))
    run, times = runs["06_scaling"], summaries.benchmark(tables["benchmark"])
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    judged, variants = claims_table(tables), summaries.cookie(tables["figure4_variants"])
    return {
        "headlines": headlines(judged),
        "count": count(judged),
        "cookie_variants": markdown(
            variants.drop(columns="range").rename(columns={"samples": "N"})
        ),
        "answer": read_report_text()["answer"],
        "terms": read_report_text()["terms"],
        "claims": claims(judged),
        "rules": read_report_text()["rules"],
        "departures": departures(),
        "running_times": running_times(runs),
        "reliability": markdown(summaries.reliability(tables["reliability"])),
        "machine": f"Recorded on {run['date']}: {run['machine']}; {run['blas'][-1]}; {versions}.",
        "times": markdown(times.drop(columns=list(PEERS))),
        "peers": peers(tables["benchmark"]),
        "cookie": cookie(tables["cookie_benchmark"]),
        "solves": markdown(summaries.solves(tables["own_solves"])),
        "beside_dense": markdown(summaries.beside_dense(tables["own_speed"])),
        "transport": transport(tables["transport_benchmark"]),
        "small": small_sums(tables["small_benchmark"]),
        **{
            path.stem: markdown(pd.read_csv(path, dtype=str, keep_default_na=False))
            for path in RECORDED.glob("*.csv")
        },
        "product_speed": products(pd.read_csv(RECORDED / "product_speed.csv")),
    }


def updated_pages() -> dict[Path, str]:
    """Return each page as it should read."""
    text = contents()
    return {
        page: re.sub(
            r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)",
            lambda match: f"{match[1]}\n{text[match[2]]}\n\n{match[3]}",
            page.read_text("utf-8"),
            flags=re.DOTALL,
        )
        for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    }


if __name__ == "__main__":
    for page, content in updated_pages().items():
        write_file(page, content)
