"""qcjax fit"""

from pathlib import Path

from qcjax.cli.outputs import FIGURE, Outputs
from qcjax.config.data import build_targets
from qcjax.config.objects import build_model
from qcjax.config.schema import load
from qcjax.core.errors import InputError

ESTIMATES, MODEL, SUMMARY = "estimates.csv", "model.toml", "summary.txt"
BANDS, SPECIES = "curves.csv", "species.csv"
RESIDUALS, VERDICTS = "residuals.csv", "verdicts.csv"
RESULTS = [ESTIMATES, MODEL, SUMMARY, BANDS, SPECIES, RESIDUALS, VERDICTS, FIGURE]


def run(path: Path, out: Path | None, overwrite: bool, data: Path | None) -> None:
    config = load(path)
    model, section = build_model(config.model), config.fit
    if section is None:
        raise InputError("the config has no [fit] section; 'qcjax example fit' prints one")
    outputs = Outputs(path, out, RESULTS, overwrite)
    said: list[str] = []

    def say(text: object) -> None:
        said.append(str(text))
        print(text, flush=True)

    targets = build_targets(section.targets, path.parent, data, say)
    from qcjax.cli.fit_report import report

    report(model, section, targets, outputs, say)
    outputs.text(SUMMARY, "\n".join(said) + "\n")
    outputs.finish()
