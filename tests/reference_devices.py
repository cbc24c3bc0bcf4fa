"""Cars, houses and batteries from their own parameters. It shares no code with the product."""

import math

import numpy as np
from scipy.optimize import linprog

KW, STATE = 2e-2, 1e-5
"""The tolerances: 20 W on a power, and this much of a kWh or a K."""


def plugged_h(car, start, end):
    """The hours within a span for which a car is at home, stay by stay."""
    stay = (car.departure_h - car.arrival_h) % 24
    for day in range(-2, 4):
        arrival = car.arrival_h + 24 * day
        yield (
            arrival,
            stay,
            np.clip(np.minimum(end, arrival + stay) - np.maximum(start, arrival), 0, None),
        )


def stays(car, count, hours):
    """Each stay's most kW by period, and the kW that charging at once would draw."""
    start = np.arange(count) * hours
    for arrival, _, overlap in plugged_h(car, start, start + hours):
        full = arrival + car.energy_kwh / car.power_kw
        at_once = np.clip(np.minimum(start + hours, full) - np.maximum(start, arrival), 0, None)
        if overlap.any():
            yield car.power_kw * overlap / hours, car.power_kw * at_once / hours


def house_warmth(house, more_kw, hours):
    """dT/dt = (lift × kW / power − T) / inertia, solved over each period."""
    warmth, decay = [0.0], math.exp(-hours / house.inertia_h)
    for kw in more_kw:
        goal = house.lift_k * kw / house.power_kw
        warmth.append(goal + (warmth[-1] - goal) * decay)
    return np.array(warmth[1:])


def assert_within_limits(device, hours, profile):
    kw = np.array(device.drawn_kw)
    if device.name == "car":
        own = list(stays(device, len(kw), hours))
        assert (kw > -KW).all() and (kw < sum(most for most, _ in own) + KW).all()
        for most, at_once in own:
            assert abs(hours * (kw[most > 0].sum() - at_once.sum())) < STATE
    elif device.name == "heat_pump":
        warmth = house_warmth(device, kw - device.power_kw * device.duty * profile, hours)
        assert (kw > -KW).all() and (kw < device.power_kw + KW).all()
        assert np.abs(warmth).max() < device.comfort_k + STATE and abs(warmth[-1]) < STATE
    else:
        stored = hours * np.where(kw > 0, kw * device.efficiency**0.5, kw / device.efficiency**0.5)
        charge = device.charge * device.energy_kwh + stored.cumsum()
        assert np.abs(kw).max() < device.power_kw + KW and abs(stored.sum()) < STATE
        assert charge.min() > device.reserve * device.energy_kwh - STATE
        assert charge.max() < device.energy_kwh + STATE


def best_saving(device, prices, hours, profile):
    """In €, if the device alone followed these prices in €/MWh, which must be positive."""
    count, costs = len(prices), np.array(prices) * hours / 1000
    if device.name == "car":
        return sum(
            costs @ at_once
            - linprog(
                costs, A_eq=[np.ones(count)], b_eq=[at_once.sum()], bounds=np.c_[0 * most, most]
            ).fun
            for most, at_once in stays(device, count, hours)
        )
    if device.name == "heat_pump":
        effect = np.array([house_warmth(device, unit, hours) for unit in np.eye(count)]).T
        baseline = device.power_kw * device.duty * profile
        bounds, above = np.c_[-baseline, device.power_kw - baseline], device.comfort_k
        below = above
    else:
        total, root = hours * np.tril(np.ones((count, count))), device.efficiency**0.5
        effect, costs = np.c_[total * root, -total / root], np.r_[costs, -costs]
        bounds, above = (0, device.power_kw), (1 - device.charge) * device.energy_kwh
        below = (device.charge - device.reserve) * device.energy_kwh
    limits = np.r_[np.full(count, above), np.full(count, below)]
    return -linprog(costs, np.r_[effect, -effect], limits, effect[-1:], [0], bounds).fun
