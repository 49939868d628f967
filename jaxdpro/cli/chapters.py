"""A model's chapter of a report, and what the report's first screen says of all the chapters."""

import dataclasses
from typing import Any

import pandas as pd

from jaxdpro._errors import listed
from jaxdpro._options import LEVEL
from jaxdpro.inference.effects.shift import shift_in_words
from jaxdpro.inference.specification import can_reject
from jaxdpro.report.page import Part
from jaxdpro.report.render import Document, Table, show, show_pvalue, to_precision
from jaxdpro.report.summary import Summary, document_of, values_of

_COLUMNS = ["model", "rows", "verdict", "p-value", "test alone", "misfit", "at least"]
_COLUMNS += ["contrast", "effect", "95% interval", "moved by misfit"]
_OF_DIAGNOSED = (
    "A diagnosed model's verdict and p-value are those of its diagnosis. Beside them is the "
    "p-value of the double-projection test alone."
)
_OF_REFINED = (
    "A refined model's verdict is that of its diagnosis: on the rows that were searched, or on "
    "those held out."
)


@dataclasses.dataclass
class Chapter:
    """One model's part of a report, its `row` in the summary, and its `values` in a result file."""

    name: str
    parts: list[Part] = dataclasses.field(default_factory=list)
    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    row: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, key: str, result: Summary, *plots: Any) -> None:
        self.parts.append(Part(document_of(result), plots, key))
        self.values[key] = values_of(result)

    def judge(self, pvalue: float, n_boot: int, by: str) -> None:
        judged = {"verdict": _judged(pvalue, n_boot), "pvalue": pvalue}
        self.row |= judged
        self.values["overall"] = {**judged, "by": by}


def _judged(pvalue: float, n_boot: int) -> str:
    if pd.isna(pvalue) or not can_reject(n_boot):
        return "no test"
    return "rejected" if pvalue <= LEVEL else "not rejected"


def _effect_cells(effect: dict[str, float]) -> dict[str, str]:
    """An effect and its interval as text, to the second digit of the standard error."""
    values = [effect[name] for name in ("estimate", "lower", "upper")]
    estimate, lower, upper = to_precision(values, effect["std_error"])
    return {"effect": estimate, "95% interval": f"{lower} to {upper}"}


def side_by_side(chapters: list[Chapter], source: str, notes: list[str]) -> Document:
    """A row for each model, and one more for each further contrast."""
    rows = []
    estimands: dict[str, list[str]] = {}
    for chapter in chapters:
        own = {"model": chapter.name, **chapter.row}
        if "pvalue" in own:
            own |= {"rows": show(own["rows"]), "p-value": show_pvalue(own["pvalue"])}
        effects = own["effects"].to_dict("records") if "effects" in own else []
        first, *rest = [effect | _effect_cells(effect) for effect in effects] or [{}]
        rows += [own | first, *rest]
        if effects:
            estimands.setdefault(own["estimand"], []).append(chapter.name)
    table = pd.DataFrame(rows).reindex(columns=_COLUMNS).dropna(axis=1, how="all").fillna("")
    said = [
        f"The effect{f' of {listed(names)}' * (len(estimands) > 1)} is the {estimand}."
        for estimand, names in estimands.items()
    ]
    if "test alone" in table:
        said.append(_OF_DIAGNOSED)
    if any("refined" in chapter.values for chapter in chapters):
        said.append(_OF_REFINED)
    tables = [Table("Specification tests at the 5% level", table)]
    return Document("Summary", "", {"data": source}, tables, notes=[*said, *notes])


def _is_rejected(chapter: Chapter) -> str:
    verdict = chapter.row["verdict"]
    if "pvalue" not in chapter.row or verdict.startswith("no test"):
        return f"{verdict.capitalize()}."
    answer = "Yes," if verdict.startswith("rejected") else "Not"
    _, bracket, rows = verdict.partition(" (")
    on = f", on the rows {rows.removesuffix(')')}" if bracket else ""
    return f"{answer} at the 5% level (p-value {show_pvalue(chapter.row['pvalue'])}{on})."


def _places(values: dict[str, Any]) -> list[str]:
    """Where each result that is clear of chance puts the fault."""
    places = []
    if "diagnosis" in values:
        table = values["diagnosis"]["table"]
        is_named = (table["adjusted_pvalue"] <= LEVEL) & ~table["term"].str.endswith("kernel)")
        places += [f"along {term}" for term in table["term"][is_named].head(1)]
    if not places and values.get("misfit", {}).get("along"):
        places.append(f"along {values['misfit']['along']}")
    if values.get("equivalence", {}).get("lower"):
        places.append(f"where {values['equivalence']['worst']}")
    return places


def _how_much(chapter: Chapter) -> str:
    sentences = [chapter.row.get("bounds")]
    if chapter.values.get("misfit", {}).get("lower"):
        sentences.append(f"A typical row is off by about {chapter.row['misfit']}.")
    return " ".join(filter(None, sentences))


def _moves_the_effect(chapter: Chapter) -> str:
    if "shift" not in chapter.values:
        return ""
    table = chapter.values["shift"]["table"]
    shifts = table.to_dict("records")
    clear = [own for own in shifts if own["lower"] > 0 or own["upper"] < 0]
    shift = max(clear or shifts, key=lambda own: abs(own["shift"]))
    effect = chapter.row["effects"].set_index("contrast").loc[shift["contrast"]]
    which = f" for {shift['contrast']}" if len(table) > 1 else ""
    return (
        f"{'Yes' if clear else 'Not clearly'}: the effect of {_effect_cells(effect)['effect']}"
        f"{which} is moved by {shift_in_words(shift)}. {chapter.row['shift on the margin']}"
    ).strip()


def _to_try(chapter: Chapter) -> str:
    values = chapter.values
    is_within = values.get("equivalence", {}).get("verdict") == "within"
    enough = "Nothing is needed, by your margin. " if is_within else ""
    if "refined" in values:
        added = " + ".join(values["refinement"]["steps"]["term"])
        return f"{enough}The refined model adds {added}."
    is_rejected = chapter.row["verdict"].startswith("rejected")
    if "diagnosis" in values and is_rejected:
        return enough + values["diagnosis"]["advice"]
    if is_within:
        return enough.strip()
    if "diagnosis" in values:
        return "No change is suggested."
    if is_rejected or _places(values):
        return "Use --diagnose to name the term at fault, or --refine to add it."
    return "No change is suggested. A diagnosis looks in more directions."


def answers_of(chapter: Chapter) -> Document:
    """A user's questions about a model in their order, as far as its results answer them."""
    answers = {"Is it rejected?": _is_rejected(chapter)}
    if "groups" not in chapter.values:
        places = _places(chapter.values)
        where = f"Most clearly {', and '.join(places)}." if places else "No place stands out."
        has_looked = chapter.values.keys() & {"diagnosis", "misfit", "equivalence"}
        answers |= {
            "Where is it wrong?": where if has_looked else "",
            "By how much?": _how_much(chapter),
            "Does that move the effect?": _moves_the_effect(chapter),
            "What should I try?": _to_try(chapter),
        }
    return Document(chapter.name, facts={key: text for key, text in answers.items() if text})
