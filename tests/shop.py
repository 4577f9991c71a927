"""A made-up shop whose click rates are known, for the agent's tests."""

import numpy as np
import polars as pl

ARMS = ["news", "sport", "film"]


def visitors(rows, seed=0):
    rng = np.random.default_rng(seed)
    ages, cities = rng.uniform(18, 80, rows).round(3), rng.choice(["Oslo", "Rome", "Lima"], rows)
    return pl.DataFrame({"age": ages, "city": cities, "member": rng.random(rows) < 0.3})


def rates(frame):
    """The click rate of each row and arm."""
    old, oslo = (frame["age"] > 55).to_numpy(), (frame["city"] == "Oslo").to_numpy()
    return np.column_stack([0.1 + 0.6 * old, 0.1 + 0.5 * oslo, np.full(len(frame), 0.3)])


def logged(rows, seed=1, probabilities=(0.5, 0.3, 0.2)):
    frame, rng = visitors(rows, seed), np.random.default_rng([seed, 1])
    arms = rng.choice(3, rows, p=probabilities)
    return frame.with_columns(
        arm=pl.Series(ARMS)[arms],
        reward=pl.Series(1.0 * (rng.random(rows) < rates(frame)[np.arange(rows), arms])),
        probability=pl.Series(np.array(probabilities)[arms]),
    )


def serve(agent, rows, seed=2, worth=lambda click: click):
    """Choose and learn, and return the decisions."""
    frame, decisions = visitors(rows, seed), []
    clicks = np.random.default_rng([seed, 1]).random((rows, 3)) < rates(frame)
    for context, each in zip(frame.iter_rows(named=True), clicks, strict=True):
        decisions.append(agent.choose(context))
        arm = decisions[-1].arm
        agent.learn(context, arm, worth(int(each[ARMS.index(arm)])))
    return decisions


SAMPLE = visitors(200)
