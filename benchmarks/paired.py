"""Time the methods of paid with incurred or counts against chainladder-python's.

The peer gives ultimates and no errors, so our fit, which holds the projection, is compared; the time
with the errors is shown beside it.
"""

import warnings

import chainladder as cl
from timing import best_time, report

import triangle_glm as tg


def segment(sample, *columns):
    frames = (sample[column].to_frame(origin_as_datetime=False) for column in columns)
    return tg.Segment(*(tg.Triangle(frame.to_numpy(), cumulative=True) for frame in frames))


def ultimates(step, sample, **options):
    return cl.Chainladder().fit(step.fit_transform(sample, **options)).ultimate_


def main():
    warnings.simplefilter("ignore")
    auto, claims = cl.load_sample("usauto"), cl.load_sample("berqsherm").loc["MedMal"]
    names = {"paid_amount": "Paid", "incurred_amount": "Incurred"}
    names |= {"reported_count": "Reported", "closed_count": "Closed"}
    pair, counted = segment(auto, "paid", "incurred"), segment(claims, *names.values())
    both = ("paid", "incurred")
    work = {
        "Munich": (
            lambda: tg.Munich(pair).fit(),
            lambda: ultimates(cl.MunichAdjustment(both), auto),
        ),
        "CaseOutstanding": (
            lambda: tg.CaseOutstanding(pair, average="simple").fit(),
            lambda: ultimates(cl.CaseOutstanding(both), auto),
        ),
        "FrequencySeverity, against the disposal rates alone": (
            lambda: tg.FrequencySeverity(counted).fit(),
            lambda: cl.DisposalRate().fit_transform(
                claims["Closed"], sample_weight=cl.Chainladder().fit(claims["Reported"]).ultimate_
            ),
        ),
    }
    for name, (ours, theirs) in work.items():
        peer = best_time(theirs)
        report(name, best_time(ours, seconds=0.2), "chainladder-python", peer, "5x faster")
        errors = best_time(lambda ours=ours: ours().reserve().se, seconds=0.2)
        report("  with its errors", errors, "chainladder-python", peer)
    ours = best_time(
        lambda: tg.berquist_sherman(counted, case_trend=0.15, settlement="exponential"), seconds=0.2
    )
    peer = best_time(lambda: cl.BerquistSherman(**names, trend=0.15).fit_transform(claims))
    report("berquist_sherman", ours, "chainladder-python", peer, "5x faster")


if __name__ == "__main__":
    main()
