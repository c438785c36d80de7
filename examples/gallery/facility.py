"""Which of five depots to open for eight towns, from 12 past months of demand. Deliveries are planned once demand is
known, and what the open depots cannot supply is bought in at a high price.

The map and the demand are simulated. The adversary moves demand to other scenarios, within a Wasserstein ball.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

DEPOTS, TOWNS = np.split(np.random.default_rng(0).uniform(0, 10, (13, 2)), [5])
DISTANCE = np.linalg.norm(DEPOTS[:, None] - TOWNS, axis=2)
RENT, CAPACITY, SHORTAGE_COST = 300, 70, 30
RADII = [0, 15, 40]


def simulate(rng, months):
    return np.minimum(20 * np.exp(0.25 * rng.normal(size=(months, 1)) + 0.3 * rng.normal(size=(months, 8))), 60)


def solve(history, radius):
    scenarios = np.vstack([history, 1.25 * history, 1.5 * history])  # the past, and the same months in a boom
    demand = dro.RandomVariable(scenarios)
    ball = dro.WassersteinSet(demand, history, radius, norm=1)
    opened = cp.Variable(5, boolean=True)
    sent, bought = cp.Variable((5, 8), nonneg=True), cp.Variable(8, nonneg=True)
    bill = cp.sum(cp.multiply(DISTANCE, sent)) + SHORTAGE_COST * cp.sum(bought)
    rules = [cp.sum(sent, axis=0) + bought >= demand, cp.sum(sent, axis=1) <= CAPACITY * opened]
    delivery = dro.recourse(cp.Problem(cp.Minimize(bill), rules), [sent, bought])
    problem = cp.Problem(cp.Minimize(RENT * cp.sum(opened) + dro.max_expectation(delivery, ball)))
    problem.solve(method="dro")
    return problem, opened.value.round(), delivery


def main(picture):
    rng = np.random.default_rng(0)
    future, history = simulate(rng, 500), simulate(rng, 12)
    names, rows = ["sample average", *(f"radius {radius}" for radius in RADII[1:])], []
    chart, spread = report.panels()
    chart.scatter(*TOWNS.T, marker=".", color="black", label="town")
    chart.scatter(*DEPOTS.T, marker="s", s=15, color="0.6", label="site")
    for k, color in enumerate([report.PLAIN, report.ROBUST, "tab:green"]):
        _, opened, delivery = solve(history, RADII[k])
        costs = RENT * opened.sum() + delivery.decide(future).costs
        rows.append([opened.sum(), costs.mean(), report.worst_tenth(costs)])
        chart.scatter(*DEPOTS[opened == 1].T, s=(10 + 5 * k) ** 2, facecolors="none", edgecolors=color)
        spread.plot(
            np.linspace(0, 100, len(costs)), np.sort(costs), color=color, label=names[k], linewidth=1.5 if k else 4
        )
    report.table(["Plan", "Depots", "Mean cost", "Cost in the worst 10% of months"], names, rows, [0, 0, 0])
    chart.set(title="The depots that each plan opens", xticks=[], yticks=[], xlim=(-1, 13), ylim=(-1, 11))
    chart.legend(fontsize="small", loc="center right")
    spread.set(title="Cost of a new month", xlabel="Percentile")
    spread.legend(fontsize="small")
    report.save(picture)


if __name__ == "__main__":
    main(report.PICTURES / "facility.png")
