"""All the CAS paid triangles at once, beside prospicio and chainladder-python."""

import warnings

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


def prospicio_answers(triangles):
    answered = 0
    for triangle in triangles:
        try:
            prospicio.OdpGlm().fit(triangle, "paid").total_prediction_error()
        except Exception:
            continue
        answered += 1
    return answered


def main():
    frame = peer_data("clrd")
    columns = {"origin": "AccidentYear", "dev": "DevelopmentLag", "value": "CumPaidLoss"}
    book = tg.Portfolio.from_long(frame, by=KEYS, cumulative=True, **columns)
    theirs = prospicio_triangles(frame)
    stacked = cl.Triangle(
        frame,
        origin="AccidentYear",
        development="DevelopmentYear",
        index=KEYS,
        columns="CumPaidLoss",
        cumulative=True,
    )

    def their_mack():
        return cl.MackChainladder().fit(stacked).total_mack_std_err_

    for model, peer, work, answered in (
        (tg.GLM, "prospicio", lambda: prospicio_answers(theirs), prospicio_answers(theirs)),
        (tg.Mack, "chainladder-python", their_mack, int(their_mack().count().sum())),
    ):
        ours = best_time(lambda model=model: book.reserve(model))
        report(f"{model.__name__}, {len(book)} triangles", ours, peer, best_time(work), "no slower")
        table = book.reserve(model)
        print(
            f"  {table['reserve'].count()} reserves, {table['se'].count()} errors; {peer} {answered}"
        )


if __name__ == "__main__":
    main()
