"""All the CAS paid triangles at once, beside prospicio and chainladder-python."""

import warnings
from functools import partial

import chainladder as cl
import pandas as pd
from prospicio import reserving as prospicio
from timing import best_time, peer_data, report

import triangle_glm as tg

warnings.simplefilter("ignore")
KEYS = ["GRCODE", "LOB"]


def prospicio_triangles(frame):
    long = frame.assign(
        origin=pd.to_datetime(frame["AccidentYear"], format="%Y").dt.date,
        age=12 * frame["DevelopmentLag"],
        paid=frame["CumPaidLoss"].astype(float),
    )
    grains = {"origin_grain": "Y", "development_grain": "Y"}
    return [
        prospicio.Triangle.from_frame(rows, "origin", "age", "paid", **grains)
        for _, rows in long.groupby(KEYS)
    ]


def answers(work, triangles):
    answered = 0
    for triangle in triangles:
        try:
            work(triangle)
        except Exception:
            continue
        answered += 1
    return answered


def prospicio_mack(triangle):
    return prospicio.Mack().fit(triangle, "paid").total_standard_error


def prospicio_glm(triangle):
    return prospicio.OdpGlm().fit(triangle, "paid").total_prediction_error()


def compare(name, book, model, peer, work, target=""):
    """Time the figures with every message worded."""
    ours = best_time(partial(book.reserve, model))
    report(f"{name}, {len(book)} triangles", ours, peer, best_time(work), target)
    print("  {} reserves, {} errors".format(*book.reserve(model)[["reserve", "se"]].count()))


def main():
    frame = peer_data("clrd")
    columns = {"origin": "AccidentYear", "dev": "DevelopmentLag", "value": "CumPaidLoss"}
    read = partial(tg.Portfolio.from_long, frame, by=KEYS, cumulative=True, **columns)
    book, theirs = read(), prospicio_triangles(frame)
    print(
        f"Stacking and checking them, once: {1e3 * best_time(partial(tg.Portfolio, book)):.0f} ms"
    )
    stacked = cl.Triangle(
        frame,
        origin="AccidentYear",
        development="DevelopmentYear",
        index=KEYS,
        columns="CumPaidLoss",
        cumulative=True,
    )

    for model, work, target in ((tg.Mack, prospicio_mack, ""), (tg.GLM, prospicio_glm, "")):
        compare(model.__name__, book, model, "prospicio", partial(answers, work, theirs), target)
        print(f"  prospicio answers {answers(work, theirs)}")

    def their_mack():
        return cl.MackChainladder().fit(stacked).total_mack_std_err_

    compare("Mack", book, tg.Mack, "chainladder-python", their_mack)
    exposed = read(exposure="EarnedPremNet")
    for name, model in (
        ("Bornhuetter-Ferguson", partial(tg.BornhuetterFerguson, prior=0.7)),
        ("Cape Cod", tg.CapeCod),
    ):
        print(f"{name}, one fit each: {best_time(partial(exposed.reserve, model)):.2f} s")


if __name__ == "__main__":
    main()
