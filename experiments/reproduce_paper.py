"""Draw Figures 2 to 8 of Olejarz, Veller & Nowak (2017), and check the paper against qcjax.

    python experiments/reproduce_paper.py --out results/paper

Regions and solid lines come from the engine; the dots over them are the paper's closed forms.
The exit status is 1 if any condition or claim does not hold.
"""

import argparse
import sys
from pathlib import Path

from paper import conditions, figures
from paper.claims import as_table

from qcjax.plots.figures import save


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    chosen = parser.parse_args(arguments)
    out = chosen.out
    out.mkdir(parents=True, exist_ok=True)

    claims = list(conditions.check_all())
    for number, draw in figures.FIGURES.items():
        figure, about_figure = draw()
        save(figure, out / f"figure_{number}.{chosen.format}")
        claims += about_figure
    (out / "claims.md").write_text(as_table(claims), "utf-8")
    print(as_table(claims))
    failed = sum(not claim.holds for claim in claims)
    print(f"{len(claims) - failed} of {len(claims)} hold. The figures are in {out}.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
