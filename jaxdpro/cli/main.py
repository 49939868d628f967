"""The commands. Nothing slow is imported until one of them runs."""

import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdpro._errors import FitError, InputError, JaxdproWarning
from jaxdpro._names import FAMILIES
from jaxdpro._options import EffectScale, Estimand, Options, choices, help_of
from jaxdpro._version import __version__
from jaxdpro.report import escape

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


Json = Annotated[bool, _option("Print the results as JSON.", "--json")]
Report = Annotated[Path | None, _option("Write a self-contained HTML page.", metavar="FILE")]
Save = Annotated[
    list[Path] | None,
    _option("Write the results as .json, .md or .tex. Repeatable.", metavar="FILE"),
]


def _say(label: str, message: object) -> None:
    with contextlib.suppress(BrokenPipeError):  # a warning that nobody reads must not end the work
        print(f"{label}: {escape.terminal(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def _messages() -> Iterator[None]:
    """Warnings become lines on standard error; bad input becomes one message and exit code 2."""
    said: set[str] = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("Warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxdproWarning)
        warnings.showwarning = show
        try:
            yield
        except (InputError, FitError) as error:
            _say("Error", error)
            raise typer.Exit(2) from error


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxdpro {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Is my model for a propensity score, or any conditional moment, correctly specified?"""


@app.command("test")
def _test(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="CSV, TSV, Stata, Excel, Parquet, SPSS or SAS.")],
    formula: Annotated[
        str,
        typer.Argument(help='Such as "t ~ age + C(region)" or "y ~ x | firm | d ~ z". It is code.'),
    ],
    model: Annotated[
        str,
        _option(f"{', '.join(FAMILIES)}, or FILE.py:NAME, which is run as code."),
    ] = "logit",
    tau: Annotated[float, _option("The quantile, for --model quantile or --estimand qte.")] = 0.5,
    distribution: Annotated[
        bool, _option("With --model poisson, test more than the mean.", "--distribution")
    ] = False,
    lower: Annotated[float | None, _option("A Tobit's lower limit: 0, or -inf for none.")] = None,
    upper: Annotated[float | None, _option("A Tobit's upper limit.")] = None,
    order: Annotated[
        str | None, _option("The treatment's levels, lowest first, with commas.")
    ] = None,
    weights: Annotated[str | None, _option("Sampling weights.", metavar="COLUMN")] = None,
    clusters: Annotated[
        list[str] | None, _option("Cluster labels. Repeatable.", metavar="COLUMN")
    ] = None,
    strata: Annotated[str | None, _option("A survey's strata.", metavar="COLUMN")] = None,
    counts: Annotated[str | None, _option("How many equal rows each is.", metavar="COLUMN")] = None,
    trials: Annotated[
        str | None, _option("The trials, if the outcome counts successes.", metavar="COLUMN")
    ] = None,
    penalty: Annotated[str | None, _option("ridge:STRENGTH or lasso:STRENGTH.")] = None,
    groups: Annotated[
        str | None, _option("The groups of a GroupMoments.", metavar="COLUMN")
    ] = None,
    serial: Annotated[
        int | None, _option("The longest lag at which residuals are correlated.", metavar="LAG")
    ] = None,
    time: Annotated[str | None, _option("Each row's period.", metavar="COLUMN")] = None,
    location: Annotated[
        list[str] | None, _option("A coordinate. Repeat it for each axis.", metavar="COLUMN")
    ] = None,
    reach: Annotated[float | None, _option("The greatest distance between related rows.")] = None,
    latlon: Annotated[
        bool, _option("The location is latitude and longitude, and the reach in km.", "--latlon")
    ] = False,
    starts: Annotated[int, _option("How many starting points to try.")] = 1,
    fixed: Annotated[
        list[str] | None, _option("Hold a parameter at its start. Repeatable.", metavar="NAME")
    ] = None,
    predicted: Annotated[
        str | None,
        _option(
            "Test a learner's predictions: a column, or one a level with commas.", metavar="COLUMN"
        ),
    ] = None,
    folds: Annotated[
        str | None, _option("The folds that they were cross-fitted in.", metavar="COLUMN")
    ] = None,
    n_boot: Annotated[int, _option(help_of("n_boot"))] = Options.n_boot,
    seed: Annotated[int, _option(help_of("seed"))] = Options.seed,
    standardize: Annotated[bool, _option(help_of("standardize"))] = Options.standardize,
    calibrate: Annotated[bool, _option(help_of("calibrate"))] = Options.calibrate,
    levels: Annotated[str, _option(help_of("levels"))] = Options.levels,
    level_weights: Annotated[str, _option(help_of("level_weights"))] = "equal",
    multipliers: Annotated[str, _option(help_of("multipliers"))] = Options.multipliers,
    condition_on: Annotated[str | None, _option('Columns with commas, or "a + b".')] = None,
    kernel: Annotated[str, _option(help_of("kernel"))] = "projection",
    method: Annotated[str, _option(help_of("method"))] = Options.method,
    precision: Annotated[str, _option(help_of("precision"))] = Options.precision,
    projection: Annotated[str | None, _option(help_of("projection"))] = Options.projection,
    oblique: Annotated[bool | None, _option(help_of("oblique"))] = Options.oblique,
    families: Annotated[str | None, _option(help_of("families"))] = None,
    diagnose: Annotated[bool, _option("Also say which term is at fault.", "--diagnose")] = False,
    misfit: Annotated[bool, _option("Say how large the misfit is.")] = True,
    equivalence: Annotated[bool, _option("Bound the largest error in a subgroup.")] = True,
    margin: Annotated[float | None, _option("The largest such error that does not matter.")] = None,
    share: Annotated[float, _option("The least share of the rows in such a subgroup.")] = 0.1,
    refine: Annotated[bool, _option("Add terms until the model passes.", "--refine")] = False,
    max_terms: Annotated[int, _option("The most terms that --refine adds.")] = 10,
    holdout: Annotated[float, _option("The share of rows that --refine keeps for a test.")] = 0,
    marginal_effects: Annotated[
        bool, _option("Also give each variable's average effect.", "--marginal-effects")
    ] = False,
    by: Annotated[
        list[str] | None, _option("Test within groups. Repeatable.", metavar="COLUMN")
    ] = None,
    outcome: Annotated[str | None, _option("Estimate effects on it.", metavar="COLUMN")] = None,
    estimand: Annotated[str, _option(", ".join(choices(Estimand)) + ".")] = "ate",
    reference: Annotated[
        str | None, _option("The level that effects are measured against.")
    ] = None,
    effects_n_boot: Annotated[int, _option("Bootstrap draws for the effects.")] = 999,
    trim: Annotated[
        str | None, _option("Leave out rows with a probability below this.", metavar="SHARE")
    ] = None,
    outcome_model: Annotated[
        str | None, _option("For a doubly robust effect: a model, as --model takes it.")
    ] = None,
    outcome_formula: Annotated[
        str | None, _option('Its covariates, such as "a + b". By default the score\'s.')
    ] = None,
    outcome_predicted: Annotated[
        str | None, _option("Or a learner's predictions: a column a level, with commas.")
    ] = None,
    scale: Annotated[str, _option(", ".join(choices(EffectScale)) + ".")] = "difference",
    censoring: Annotated[
        str | None, _option('Weight for a missing outcome, by a logit on such as "t + age".')
    ] = None,
    shift: Annotated[bool, _option("Say how far the misfit moves a weighted effect.")] = True,
    shift_margin: Annotated[
        float | None, _option("The largest shift that does not matter.")
    ] = None,
    confidence_set: Annotated[
        list[str] | None,
        _option("Invert the test for a parameter. Repeatable.", metavar="NAME"),
    ] = None,
    filter: Annotated[str | None, _option('Rows to keep, such as "age >= 18". It is code.')] = None,
    delimiter: Annotated[str | None, _option("One character, tab or space.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _option("The text's encoding.")] = None,
    sheet: Annotated[str | None, _option("The workbook's sheet.")] = None,
    as_json: Json = False,
    report: Report = None,
    save: Save = None,
) -> None:
    """Fit a model to a data file and test its specification."""
    with _messages():
        from jaxdpro.cli import config, runner

        analysis = config.from_flags(context.params)
        runner.run(analysis, Path(), [], runner.Outputs(as_json, report, save or []))


@app.command("run")
def _run(
    path: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="A TOML file of models or studies.")
    ],
    as_json: Json = False,
    report: Report = None,
    save: Save = None,
    scheduler: Annotated[
        str | None, _option("Run a study on this Dask scheduler.", metavar="ADDRESS")
    ] = None,
) -> None:
    """Test several models side by side, or run a simulation study."""
    with _messages():
        from jaxdpro.cli import config, runner

        outputs = runner.Outputs(as_json, report, save or [])
        runner.run(config.load(path), path.parent, [path], outputs, scheduler)


@app.command("check")
def _check() -> None:
    """Compare each kind of device with known results, and time it. It exits with 1 if one fails."""
    with _messages():
        from jaxdpro.cli.check import check

        if not check(lambda line: print(line, flush=True)):
            raise typer.Exit(1)


def main() -> None:
    gc.set_threshold(100_000)  # the imports make many objects, and little garbage
    for stream in (sys.stdout, sys.stderr):
        # A label that the terminal cannot show is no reason to stop.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="jaxdpro")
