"""The vocabulary of headings and titles, in the commoner languages of insurance.

``label in words.PREMIUM`` tests whether a label contains one of a list's words, ignoring case,
accents and punctuation.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z][a-zA-Z])")


@lru_cache(maxsize=8192)
def plain(text: str) -> str:
    """Return lower-case words without accents or signs: ``"AnnéeSurv."`` is ``"annee surv"``."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
    )
    spaced = _CAMEL_CASE.sub(" ", unicodedata.normalize("NFC", letters))
    return " ".join(re.findall(r"\d+|[^\W\d_]+", spaced.casefold()))


def spelt_alike(labels: Sequence[Any], counts: Iterable[int] | None = None) -> list[Any]:
    """Give names that differ only in case, spacing or Unicode form their commonest spelling."""

    def folded(label: Any) -> Any:
        if not isinstance(label, str):
            return label
        return re.sub(
            r"[\s\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", label)
        ).casefold()

    seen = Counter(labels if counts is None else dict(zip(labels, counts, strict=True)))
    usual = {folded(label): label for label, _ in reversed(seen.most_common())}
    found = [usual[folded(label)] for label in labels]
    return [unicodedata.normalize("NFC", x) if isinstance(x, str) else x for x in found]


@lru_cache(maxsize=65536)
def _holds(pattern: str, text: str) -> bool:
    return re.search(pattern, plain(text)) is not None


class Words:
    """A list of words. ``*`` at either end allows a longer word, and ``_`` is an optional space."""

    def __init__(self, words: str) -> None:
        patterns = (
            ("" if word[0] == "*" else r"\b")
            + word.strip("*").replace("_", " ?")
            + ("" if word[-1] == "*" else r"\b")
            for word in words.split()
        )
        self._pattern = "|".join(patterns)

    def __contains__(self, label: object) -> bool:
        return isinstance(label, str) and _holds(self._pattern, label[:200])

    def count_in(self, text: str) -> int:
        return len(re.findall(self._pattern, plain(text[:200])))

    def removed_from(self, text: str) -> str:
        """Return a text without these words."""
        found = re.findall(r"[^\W_]+|&", _CAMEL_CASE.sub(" ", text))
        return " ".join(word for word in found if word not in self)


UNKNOWN = Words("unknown unbekannt inconnu* missing blank null none nan nat n_a inf infinity")
TOTAL = Words(
    "*total* totaux totaal totalt sum sums summe* summa suma soma somme som *gesamt* all razem "
    "ensemble yhteensa i_alt toplam celkem σ итог* всего *合计* *合計* *总计* *総計* *합계*"
)
EARLIER = Words(
    "prior* earlier before pre older previous anterieur* avant vorjahr* fruher* vor anterior* "
    "precedent* eerder*"
)
LAST_TIME = Words("valuation* review* analysis study diagonal* ultimate* pick* tax")
FACTOR = Words(
    "*factor* *faktor* facteur* fattor* ldf* cdf* ata atu link* ratio* age_to_age coef* average* "
    "avg mean median weighted wtd simple select* tail moyen* *mittel* *durchschnitt* promedio media "
    "pattern percent* pct min max check"
)
RATIO = Words("*factor* *faktor* facteur* ldf* cdf* ata link* age_to_age coef*")
RESULT = Words(
    "ult ultim* latest diagonal* ibnr reserve* outstanding unpaid to_date current lr ulr endstand "
    "provision* tail"
)
CURRENT = Words("current latest ytd aktuell* laufend* en_cours")
UNFINISHED = Words("ytd qtd to_date part partial incomplete")
PREMIUM = Words(
    "prem* *premium* *premie* *pramie* *praemie* prime primes prima primas *beitrag* *beitrage* "
    "cotisation* exposure* exposition expo ep gep nep gwp nwp wp earned written payroll policies "
    "volume* skladk* преми* *保费* *保険料* *보험료*"
)
EARNED = Words(
    "earn* ep gep nep gpe npe acquis* verdien* devengad* imputad* ganh* competenza "
    "intjan* optjen* opptjen* zarobion* заработан* *已赚* *已賺* *経過* *경과*"
)
WHOLE_PERIOD = Words(
    "written gwp nwp wp gpw npw full_year full_period whole_year annual* ultimate plan planned budget* "
    "forecast* projected emis* gebucht* emitid* suscrit* contabilizzat* geboekt* *签单* *计划* *収入*"
)
SO_FAR = Words("ytd qtd to_date so_far")
_PERIODS = ("year*", "yr*", "period*", "quarter*", "qtr*", "half*", "month*", "basis")
_BY_POLICY = " ".join(
    f"{kind}_{period}"
    for kind in ("underwriting", "u_w", "policy", "pol", "treaty", "contract", "inception")
    for period in _PERIODS
) + (
    " uwy uwq yoa year_of_account years_of_account zeichnungs* de_souscription annee_souscription "
    "exercice_souscription de_suscripcion ano_suscripcion de_subscricao sottoscrizione tekenjaar "
    "onderschrijvingsjaar polisjaar teckningsar tegningsar *保单年* *业务年* *承保年* *引受年* "
    "*契約年* *인수년* *인수연*"
)
UNDERWRITING = Words(_BY_POLICY)
# These mean underwriting periods only as the origins' heading: in a title PY may be the prior year.
UNDERWRITTEN = Words(f"{_BY_POLICY} uw u_w uy py underwriting inception* souscription suscripcion")
ACCIDENT = Words(
    " ".join(
        f"{kind}_{period}" for kind in ("accident", "loss", "occurrence") for period in _PERIODS
    )
    + " ay survenance *anfalljahr* schadenjahr* ocurrencia ocorrencia accadimento schadejaar *事故年*"
)
ORIGIN = Words(
    f"{_BY_POLICY} origin* origen origem acc accident* ay aq uw uy underwriting* py "
    "loss_year loss_date loss_period loss_quarter loss_month loss_dt "
    "loss_day loss_time "
    "date_of_loss dol occur* incident* injury cohort* period_start inception* surv survenance "
    "souscription *anfall* schadenjahr* schadendat* schadentag zeichnung* ocurrencia ocorrencia "
    "accadimento generazione schadejaar ongeval* skadear* *事故* *사고*"
)
AGE = Words(
    "dev devel* devp* dy dq lag* age ages delay* maturity duration elapsed months *abwicklung* "
    "*entwicklung* deroul* delai desarrollo desenvolvimento sviluppo antidurata ontwikkel* "
    "afwikkel* utveckling* развити* *进展* *経過*"
)
VALUATION = Words(
    "val valuation* valued eval* as_of as_at calendar* cal cy cut_off snapshot period_end "
    "reporting* stichtag* bilanz* kalender* bewertung* arrete inventaire calendaire valoracion "
    "valutazione"
)
PAYMENT = Words(
    "payment* pay paid* trans transaction* txn posting posted booking booked settle* paiement* "
    "reglement* zahl* buchung* pago pagamento betaal*"
)
AMOUNT = Words(
    "paid* payment* pmnt* pymt* pmt* amount* amt value* loss losses incur* claims cum* incr* "
    "reported montant* "
    "paiement* reglement* paye* charge* *betrag* *zahlung* *aufwand* bezahlt importe importo pago* "
    "pagat* valor bedrag betaald"
)
CLASS = Words("line lob class segment product portfolio branch* sparte ramo")
COUNT = Words("id no nr num number* numero ref* code key index count counts unnamed")
PART_OF_YEAR = Words("q qtr quarter* quartal* trimestre kwartaal month* monat* mois mes half*")
DATE = Words("*date *datum* dt day on year* yr period* quarter month fecha data annee *jahr")
CLOCK = Words("day days time tag jour dia t")
SPAN = Words("to_date in_year in_period in_quarter in_month for_year for_period per during")
AS_AT = Words(
    "as_at as_of at valued valuation* evaluated evaluation stand stichtag au year_end* per"
)
YEAR = Words("year* yr* jahr* an ans annee* ano anos anno anni jaar jaren ar")
LATER = Words(
    "later after thereafter spater danach nach apres plus_tard despues depois dopo senere"
)
CUMULATIVE = Words("cum cumul* kumul* acumul* accumulated to_date itd")
INCREMENTAL = Words("incr increment* inkrement* in_each during in_the_year in_year in_period")
NOT_CUMULATIVE = Words("non_cumul* not_cumul* nicht_kumul* decumul* uncumul*")
MOVEMENT = Words("movement* change* delta incr increment* veranderung* variation*")
PRINTED = Words("run printed extracted created exported generated prepared")
BEYOND = Words("tail later thereafter")
PROJECTED = Words("project* forecast* completed prognos* hochrechn* proyec*")
SHARE = Words("ratio* percent* pct per_cent lr ulr share_of proportion* *quote* taux s_p")

# The measures.
PAID = Words(
    "paid payment* pmnt* pymt* pmt* *zahlung* bezahlt paiement* reglement* paye* pago* "
    "pagad* pagat* betaal*"
)
INCURRED = Words("incur* reported *aufwand* charge charges encouru* incurrid* schadelast")
CASE = Words("case outstanding os o_s rbns *reserve* provision* *ruckstellung*")
NUMBER_OF = Words(
    "count counts cnt number_of numbers no_of num_of nb anzahl nombre aantal frequency"
)
CLOSED = Words("closed settled finali* geschlossen* clos")
OPEN = Words("open outstanding pending offen*")
NOTIFIED = Words("reported notified incurred advised gemeldet* declare*")
NO_MEASURE = Words("ibnr not_reported bulk ultimate* unpaid severit* average* avg mean per_claim")
PER_CLAIM = Words(
    "severit* per_claim average_cost* average_claim* average_paid average_payment* average_incurred "
    "average_size avg mean_cost* mean_claim* mean_paid "
    "cout_moyen durchschnittsschaden coste_medio costo_medio"
)
# Words in a title that do not tell one class of business from another.
GENERAL = Words(
    "claim* loss losses amount* triangle* data development value* cum cumul* incr increment* of "
    "and the to date in by sheet schaden* sinistre*"
)


def by_underwriting(headings: Iterable[object], titles: Iterable[str] = ()) -> bool | None:
    """Return whether the origins' headings, or else the titles, name underwriting periods.

    A form's "Accident year / Underwriting year" is undecided unless one of the two is repeated.
    None means that both were named, and neither chosen.
    """
    both = False
    for texts, policy in ((headings, UNDERWRITTEN), (titles, UNDERWRITING)):
        for text in map(str, texts):
            if balance := policy.count_in(text) - ACCIDENT.count_in(text):
                return balance > 0
            both |= text in policy
    return None if both else False


def is_earned(heading: object) -> bool | None:
    """Return True for a heading of earned exposure, False for a whole period's, and else None."""
    if heading in WHOLE_PERIOD and heading not in SO_FAR:
        return False
    return True if heading in EARNED or heading in SO_FAR else None


_NUMBER_NAMES = (
    "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen "
    "sixteen seventeen eighteen nineteen twenty",
    "ein zwei drei vier funf sechs sieben acht neun zehn elf zwolf",
    "un deux trois quatre cinq six sept huit neuf dix onze douze",
    "uno dos tres cuatro cinco seis siete ocho nueve diez once doce",
    "um dois tres quatro cinco seis sete oito nove dez",
    "un due tre quattro cinque sei sette otto nove dieci",
    "een twee drie vier vijf zes zeven acht negen tien",
    "einem",
)
NUMBERS = {
    name: count for names in _NUMBER_NAMES for count, name in enumerate(names.split(), 1)
} | {"thirty": 30}
