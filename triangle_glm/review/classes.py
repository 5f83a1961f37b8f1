"""Which of a file's tables are distinct classes of business, and so may be added up in a draft.

A table is left out only on the evidence of its amounts: it is a copy, a running sum or a sum of
others. Much else repeats claims without any such identity, as a net triangle does beside the gross.
So the tables that remain are added only if the file also shows that they are separate classes, and
otherwise the user is asked. Names can raise that question or settle it; they never drop a table.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm.errors import (
    AmbiguousInput,
    DataError,
    Question,
    as_keywords,
    ask,
    check_choice,
    listing,
    note,
    open_questions,
    silenced,
    warn,
)
from triangle_glm.readers.extract import ExtractTable
from triangle_glm.readers.hints import Keywords, single_valued
from triangle_glm.readers.overlaps import Overlap, is_total, overlaps
from triangle_glm.readers.read import Reader
from triangle_glm.readers.scan import KINDS, Contents, FilePart, by_segment, named, place_name
from triangle_glm.review.reconcile import net_and_gross
from triangle_glm.review.schema import MAX_SEGMENTS
from triangle_glm.timeline import words
from triangle_glm.triangles.grid import as_list
from triangle_glm.triangles.tables import has_column
from triangle_glm.triangles.triangle import Triangle

_LINES = words.Words(
    "motor* auto* *auto car cars van vans truck* mtpl casco kasko* kfz kraft* vehic* home* house* "
    "hogar habitation mrh hausrat *gebaude* property fire feuer* incend* brand sach* dwelling* "
    "*liab* *haftpflicht* casualty gl el pl pi rc responsab* aansprak* professional d_o e_o "
    "medmal malpractice medical health kranken* sante salud dental personal_accident unfall* "
    "disability annuit* lump_sum worker* wk_comp wc employer* marine cargo hull transport* "
    "aviation energy engineering construction contractor* cyber credit surety fidelity travel pet "
    "legal rechtsschutz* crop agri* warranty umbrella specialty misc* other"
)
# Words for what tells one class from another: a column so headed, or "Line 1" and "Line 2".
_DIVISIONS = words.Words(
    "line* lob class* segment* product* portfolio* branch* sparte ramo company entity insurer "
    "region* state country territory peril* cover* scheme division"
)
# Words for amounts on another basis, or in other units. Tables that differ in these are not alike.
_OTHER_BASIS = (
    "net nett* neto retained ceded cede* recover* reins* ri xol salvage inflat* deflat* index* "
    "adj* trended restated discount* project* forecast* fitted completed scenario* stress* budget "
    "capped which eur usd gbp chf cad aud jpy thousand* million* 000 000s"
)
_BASES = words.Words(_OTHER_BASIS)
# Words for any view of the same claims, for a part or the whole of them, or for nothing at all.
_VIEWS = words.Words(
    f"{_OTHER_BASIS} "
    "gross brut* lordo qs treaty real nominal terms revised corrected smooth* ifrs gaap statutory "
    "solvency expected model* base best high low plan actual prior previous last old new current "
    "archive* backup copy draft final version as at year quarter large attritional cat excess "
    "excl* incl* ex only input* output* raw clean* work working* calc* step table block tri tab "
    "tabelle feuil hoja summary check result* all total* whole overall combined consolidated "
    "group company account book paid payment* settled"
)
# Headings of an extract's columns, under which the same claims or unlike amounts may stand.
_BASIS_COLUMNS = words.Words("basis currency ccy scenario version gross_net gross_or_net")
# Classes are compared in pairs up to this number; more can come only from the keys of one table.
_MOST_COMPARED = 250
# The most tables that a question offers one by one, and the most that one answer names.
_MOST_OFFERED, _MOST_NAMED = 6, 50
_RESERVES = ("incurred", "case", "case_balance")
# Increments that are this close to a fixed multiple of another table's were computed from them.
_DERIVED_WITHIN = 2e-3


class FoundSegment(NamedTuple):
    """A class of business: its name, and the keywords that read it.

    It is ``distinct`` if the user has said that it is, although it has the amounts of another.
    ``large`` is an amount at which the claims of an extract could be split.
    """

    title: str
    keywords: Keywords
    distinct: bool = False
    large: float | None = None


def name_for(title: str) -> str:
    """Return a title as a name that needs no quotes, in a review file or in a shell."""
    return re.sub(r"\W+", "_", title.lower()).strip("_")[:60] or "main"


def classes_in(
    reader: Reader, hints: Keywords, leave_out: Sequence[str] = (), distinct: bool = False
) -> tuple[list[FoundSegment], list[Keywords]]:
    """Return a file's classes, and the place of each table that is left out, with ``why``.

    ``hints`` are ``by`` and the keywords of `read_segment`. The other two answer the question
    whether some tables are separate classes.
    """
    names = {key: hints[key] for key in (*KINDS, "case_balance", "exposure") if key in hints}
    measures = {kind: names[kind] for kind in KINDS if kind in names} if "paid" in names else {}
    hints = {key: x for key, x in hints.items() if key not in names}
    hints |= _for_extract(reader, hints, distinct)
    parts = _claims_tables(reader, hints, measures)
    if not parts:
        # The name is a range, or else a mistake that the reader will explain.
        return [_completed(reader, "", hints | names, False)], []
    leading = _main_tables(parts)
    if len(leading) > MAX_SEGMENTS:
        raise DataError(
            f"{reader.file.name} holds {len(leading):,} classes, and a review may have "
            f"{MAX_SEGMENTS:,}. Draft a part of it with where=."
        )
    for name in leave_out:
        check_choice("leave_out", name_for(name), [name_for(title) for title in leading])
    reasons, summed, twins = _repeated(leading, hints.get("cumulative"))
    unwanted = (title for title in leading if name_for(title) in map(name_for, leave_out))
    reasons |= dict.fromkeys(unwanted, "It was named as not to be added.")
    kept = [part for part in parts if part.segment not in reasons]
    if not kept:
        raise DataError("That leaves no class to review. Name fewer with leave_out=.")

    questions = [x for part in kept for x in _questions(part, leading.get(part.segment, part))]
    paid = {
        k: x for k, x in _main_tables(kept).items() if x.triangle and x.measure in ("paid", None)
    }
    doubts = {k: f"has the amounts of {x}" for k, x in twins.items() if {k, x} <= set(paid)}
    if len(paid) > 1 and not distinct:
        doubts |= _doubts(paid, summed, as_list(hints.get("by")))
    # No flag adds a class's net or ceded amounts to its gross ones.
    certain = {part: f"is named as a part of {whole}" for part, whole in net_and_gross(paid)}
    if certain or (doubts and not distinct):
        questions.append(_question(reader, list(paid), certain or doubts, leave_out, not certain))
    if questions:
        raise AmbiguousInput.of({repr(sorted(x.answers[0])): x for x in questions}.values())

    for title, why in reasons.items():
        note(f"{title} is left out of the draft. {why}")
    left_out = [x.place | {"why": reasons[x.segment]} for x in parts if x.segment in reasons]
    if untitled := [k or reader.file.name for k, x in paid.items() if x.measure is None]:
        warn(f"Nothing says what {listing(untitled)} holds. The draft takes it as paid amounts.")
    contents = Contents(reader.file.name, named(kept, measures), reader.parts(hints))
    found = _segments(contents, names).items()
    reader.expect(keywords for _, keywords in found)
    return [_completed(reader, title, x, title in doubts) for title, x in found], left_out


def _for_extract(reader: Reader, hints: Keywords, distinct: bool) -> Keywords:
    """Choose the periods of an extract, and announce its claim numbers so that one scan serves."""
    keywords = {"cumulative": True} | {key: x for key, x in hints.items() if key != "by"}
    table = None
    with suppress(DataError), open_questions(), silenced():
        table = reader.find(reader.hints(keywords))
    if not isinstance(table, ExtractTable) or table.hints.year_length:
        return {}
    reader.expect([table.suggested(None)])
    chosen = [*table.where, *as_list(hints.get("by"))]
    for name, column in () if distinct else table.table.frame.head(100_000).items():
        labels = [x for x in column.dropna().unique()[:_MOST_OFFERED] if x != ""]
        mixed = name in _BASIS_COLUMNS or {"gross", "net"} <= {str(x).lower() for x in labels}
        if mixed and len(labels) > 1 and not has_column(chosen, name):
            answers = [{"where": {**table.where, name: str(x)}} for x in labels]
            ask(
                f"The rows of {table.name} differ in {name!r}, so their sum may mean nothing. Choose "
                f"with {' or '.join(map(as_keywords, answers))}, or add all with distinct=True.",
                *answers,
                {"distinct": True},
            )
    if "grain" in hints:
        return {}
    # Loss runs develop in the steps that they come in.
    grains = {"grain": "Y"} | ({} if table.runs or "dev_grain" in hints else {"dev_grain": "Q"})
    note(f"The draft has {as_keywords(grains)}. Change that for periods of another length.")
    return grains


def _claims_tables(reader: Reader, hints: Keywords, names: Keywords) -> list[FilePart]:
    """List the tables of claims, or those that have the names given for the measures."""
    listed = reader.parts(hints)
    parts = named(listed, names) if names else [x for x in listed if x.is_claims]
    if not names and not any(part.measure in ("paid", None) for part in parts):
        raise DataError(
            next((part.problem for part in listed if part.problem), None)
            or f"{reader.file.name} seems to hold no paid amounts, and a review starts from those. "
            "Name their column, sheet or title with paid=. For the IBNR of an incurred triangle "
            "alone, use: triangle-glm reserve"
        )
    # A table that names no measure is not taken for a measure of the class beside it.
    measured = {part.segment for part in parts if part.measure}
    return [
        replace(x, segment=", ".join(x.titles[:1]) or place_name(x))
        if x.measure is None and x.segment in measured
        else x
        for x in parts
    ]


def _questions(part: FilePart, paid: FilePart) -> list[Question]:
    """Return a table's questions. Beside paid amounts that are to date, the others are so too."""
    if part is paid or not paid.keywords["cumulative"]:
        return list(part.questions)
    return [x for x in part.questions if "cumulative" not in x.answers[0]]


def _main_tables(parts: list[FilePart]) -> dict[str, FilePart]:
    """Return each class's paid table, or else one that names no measure, or its incurred."""
    leading: dict[str, FilePart] = {}
    for measure in ("case", "incurred", None, "paid"):
        leading |= {part.segment: part for part in parts if part.measure == measure}
    # Of two copies the earlier is kept, so the better described go first.
    sizes = Counter(part.segment for part in parts if part.segment in leading)
    order = sorted(
        sizes,
        key=lambda x: (
            -sizes[x],
            len(leading[x].questions),
            not leading[x].keywords["cumulative"],
            not _is_line(x),
            not _own_words(x),
        ),
    )
    return {title: leading[title] for title in order}


def _repeated(
    leading: dict[str, FilePart], cumulative: bool | None
) -> tuple[dict[str, str], set[str], dict[str, str]]:
    """Return why each class that repeats others is left out, those in a sum, and the twins.

    Twins are different lines with the same amounts. One of them is wrong, not superfluous.
    """
    reasons: dict[str, str] = {}
    summed: set[str] = set()
    twins = {}
    keys = {x: tuple(part.place.get("where", {}).values()) for x, part in leading.items()}
    # Keys of several columns show where to look for subtotals.
    if len(set(keys.values())) < len(keys):
        keys = {title: (title,) for title in leading}
    titles = {key: title for title, key in keys.items()}
    # The second pass finds the sums among running sums, once their increments have gone.
    for measures in 2 * [("paid", None), ("incurred",), ("case",)]:
        alike = {k: x for k, x in leading.items() if x.measure in measures and k not in reasons}
        left = {keys[title]: part.triangle for title, part in alike.items() if part.triangle}
        for key, kind, of in overlaps(left):
            title, others = titles[key], tuple(titles[x] for x in of)
            if kind == "running sum" and cumulative:
                reasons[others[0]] = f"It holds the increments of {title}."
            elif kind == "copy" and _are_other_lines(title, others[0]):
                twins[title] = others[0]
            else:
                reasons[title] = f"It is {Overlap(title, kind, others)}."
            summed.update(others if kind == "sum" else ())
    return reasons, summed, twins


def _own_words(title: str) -> frozenset[str]:
    """Return the words of a title that could name a class of business."""
    own = (x for x in words.plain(title).split() if x not in _VIEWS and x not in words.GENERAL)
    return frozenset(x for x in own if title in _DIVISIONS or not (len(x) == 1 or x.isdecimal()))


def _are_other_lines(title: str, other: str) -> bool:
    one, two = ({x for x in words.plain(text).split() if x in _LINES} for text in (title, other))
    return bool(one - two and two - one)


def _doubts(paid: dict[str, FilePart], summed: set[str], by: list[Any]) -> dict[str, str]:
    """Return the classes that may not be separate from the others, each with the reason."""
    doubts, own, known = {}, {title: _own_words(title) for title in paid}, set(summed)
    triangles = {title: part.triangle for title, part in paid.items() if part.triangle}
    sizes = {k: (x.grid.valuation, np.nansum(x.arrays.latest)) for k, x in triangles.items()}
    # Of two that may hold the same claims, the doubt falls on the older or the smaller.
    order = sorted(sizes, key=sizes.__getitem__, reverse=True)
    main = paid[order[0]]
    one_table = len({place_name(part) for part in paid.values()}) == 1
    keys = pd.DataFrame([x.place.get("where", {}) for x in paid.values()], list(paid), dtype=str)
    keys = keys.loc[:, keys.nunique() > 1]
    unclear = [k for k in keys if not (k in by or k in _DIVISIONS or keys[k].map(_is_line).all())]
    for title, part in paid.items():
        labels, column = keys.loc[title].dropna().tolist(), part.column
        # A code is a name, in a column of classes.
        own[title] |= {x for x in labels if not (_own_words(x) or _is_view(x))}
        if any(map(is_total, [title, *labels])) or title.lower().endswith(" total"):
            doubts[title] = "is named as a total, but is not the sum of the others"
        elif title in summed and (part.measure or _is_line(title)):
            continue
        elif labels and unclear:
            doubts[title] = f"differs in {unclear[0]!r}, which may not divide the business"
        elif not one_table and _basis(part) != _basis(main):
            doubts[title] = f"is not headed as on the same basis as {order[0]!r}"
        elif not own[title] or not (column in (None, main.column) or _is_line(column)):
            doubts[title] = "is not named as a class of business"
        elif labels or _is_line(title):
            known.add(title)
        elif part.measure is None:
            doubts[title] = "is not headed as the paid amounts of a class"

    for whole, title in combinations([x for x in order if x not in doubts][:_MOST_COMPARED], 2):
        if {whole, title} <= summed:
            continue
        trusted = {whole, title} <= known and (one_table or own[whole].isdisjoint(own[title]))
        if own[whole] == own[title]:
            doubts[title] = f"is named like {whole}"
        elif own[whole] < own[title] and not by:
            doubts[title] = f"may be a part of {whole}"
        elif not trusted and _is_derived(triangles[whole], triangles[title]):
            one, other = (title, whole) if whole in known or title not in known else (whole, title)
            doubts[one] = f"seems to be computed from the same claims as {other}"
    return doubts


def _basis(part: FilePart) -> set[str]:
    return {word for word in words.plain(" ".join(part.titles)).split() if word in _BASES}


def _is_line(title: object) -> bool:
    return title in _LINES or title in _DIVISIONS


def _is_view(title: str) -> bool:
    """Tell whether a title has a word such as "net". A letter alone may be the name of a line."""
    return any(len(word) > 1 and word in _VIEWS for word in words.plain(title).split())


def _is_derived(first: Triangle, second: Triangle) -> bool:
    """Tell whether most increments are the other's times a factor by origin or by calendar period.

    That is so of a share, another currency, an inflated copy, a projection and an earlier valuation.
    """
    one, two = first.incremental.align(second.incremental, join="inner")
    with np.errstate(all="ignore"):
        ratios, step = np.log(one.to_numpy() / two.to_numpy()), first.grid.steps
        changes = np.diff(ratios, axis=1), ratios[1:, :-step] - ratios[:-1, step:]
    known = [np.abs(x[np.isfinite(x)]) for x in changes]
    return any(len(x) > 2 and np.median(x) < _DERIVED_WITHIN for x in known)


def _question(
    reader: Reader,
    titles: list[str],
    doubts: dict[str, str],
    leave_out: Sequence[str],
    may_add: bool,
) -> Question:
    """Ask which classes to add: those beyond doubt, one that may be the whole alone, or all."""
    most = min(len(titles), _MOST_NAMED) if may_add else len(titles)
    choices = [list(doubts)] if len(doubts) < most else []
    if len(titles) <= _MOST_OFFERED:
        alone = [title for title in doubts if not choices or is_total(title)]
        choices += [[x for x in titles if x != title] for title in alone]
    answers = [{"leave_out": ",".join(map(name_for, [*leave_out, *x]))} for x in choices]
    reasons = listing((f"{title!r} {why}" for title, why in doubts.items()), most=4)
    to_add = ", or add all with distinct=True" if may_add else ""
    return Question(
        f"{reader.file.name} does not show that its {len(titles):,} triangles are separate classes, "
        f"so a total might count claims twice: {reasons}. Name those not to be added with "
        f"{' or '.join(map(as_keywords, answers)) or 'leave_out='}{to_add}.",
        (*answers, {"distinct": True}) if may_add else tuple(answers),
    )


def _segments(contents: Contents, names: Keywords) -> dict[str, Keywords]:
    """Return each class's keywords. What cannot be read is named in them too, and so will fail."""
    found, measures = {}, by_segment(contents.parts)
    for title, paid in _main_tables(contents.parts).items():
        keywords, own = dict(contents.segments.get(title) or paid.keywords), measures.get(title, {})
        if len(own) == 1 and paid.column is None and "cell_range" not in paid.place:
            # The only triangle of a sheet needs no name.
            keywords.pop("paid", None)
        for kind, part in own.items():
            if kind in keywords or "paid" not in keywords:
                continue
            if part.problem or part.questions:
                keywords[kind] = part.column or place_name(part)
            else:
                warn(f"{place_name(part)} is not used, since it is not cumulated as paid is.")
        offers = paid.triangle.source.exposures if paid.triangle and paid.triangle.source else ()
        offers = tuple(x for x in offers if x in words.EARNED) or offers
        keywords["exposure"] = offers[0] if offers else keywords.get("exposure")
        if len(offers) > 1 and "exposure" not in names:
            note(f"No premium is used. Choose one of {listing(map(repr, offers))} with exposure=.")
            del keywords["exposure"]
        if not names.keys().isdisjoint(_RESERVES):
            keywords |= dict.fromkeys(_RESERVES)
        found[title] = keywords | names
    return found


def _completed(reader: Reader, title: str, keywords: Keywords, distinct: bool) -> FoundSegment:
    """Complete a class with what the rows of an extract settle: claim numbers and balances."""
    settled = reader.suggested(keywords) if "grain" in keywords else {}
    large = settled.pop("large", None)
    keywords = {key: x for key, x in (keywords | settled).items() if x is not None}
    chosen = [keywords.get("sheet"), *single_valued(keywords.get("where")).values()]
    title = (
        title
        or ", ".join(x or "blank" for x in chosen if isinstance(x, str))
        or Path(reader.file.name).stem
    )
    return FoundSegment(title, keywords, distinct, large)
