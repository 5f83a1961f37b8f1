"""The words with which people head rows and columns, in the commoner languages of insurance."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=8192)
def plain(text: str) -> str:
    """Return lower-case words without accents or signs: ``"AnnéeSurv."`` is ``"annee surv"``."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
    )
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", unicodedata.normalize("NFC", letters))
    return " ".join(re.findall(r"\d+|[^\W\d_]+", spaced.casefold()))


class Words:
    """A list of words; ``*`` at either end of one lets it be part of a longer word."""

    def __init__(self, words: str) -> None:
        patterns = (
            ("" if word[0] == "*" else r"\b")
            + word.strip("*").replace("_", " ?")
            + ("" if word[-1] == "*" else r"\b")
            for word in words.split()
        )
        self._pattern = "|".join(patterns)

    def __contains__(self, label: object) -> bool:
        return isinstance(label, str) and re.search(self._pattern, plain(label[:200])) is not None


TOTAL = Words(
    "*total* totaux totaal totalt sum sums summe* summa suma soma somme som *gesamt* all razem "
    "ensemble yhteensa i_alt toplam celkem σ итог* всего *合计* *合計* *总计* *総計* *합계*"
)
EARLIER = Words(
    "prior* earlier before pre older previous anterieur* avant vorjahr* fruher* vor anterior* "
    "precedent* eerder*"
)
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
ORIGIN = Words(
    "origin* origen origem acc accident* ay aq uw uy uwy yoa underwriting* py policy_year "
    "policy_period policy_quarter loss_year loss_date loss_period loss_quarter loss_month loss_dt "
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
    "paid* payment* amount* amt value* loss losses incur* claims cum* incr* reported montant* "
    "paiement* reglement* paye* charge* *betrag* *zahlung* *aufwand* bezahlt importe importo pago* "
    "pagat* valor bedrag betaald"
)
COUNT = Words("id no nr num number* numero ref* code key index count counts unnamed")
PART_OF_YEAR = Words("q qtr quarter* quartal* trimestre kwartaal month* monat* mois mes half*")
DATE = Words("*date *datum* dt day on year* yr period* quarter month fecha data annee *jahr")
SPAN = Words("to_date in_year in_period in_quarter in_month for_year for_period per during")
AS_AT = Words("as_at as_of at valued valuation* evaluated evaluation stand stichtag au")
