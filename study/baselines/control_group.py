"""The mean of meters that took no part in the event, scaled to the participant."""

from statistics import fmean

from ...market.errors import InputError
from .days import eligible_days
from .event import ControlGroup, Estimate, Event, Readings


def control_group(readings: Readings, event: Event) -> Estimate:
    source, needed = readings.source, event.estimated
    # The same meters stand in the event and on earlier days, or the scale would not carry over.
    group = {k: load for k, load in readings.controls.items() if all(t in load for t in needed)}
    if not group:
        raise InputError(
            f"{source}: no --control meter has every reading from {needed[0]} to {event.end}"
        )
    notes = []
    if absent := [name for name in readings.controls if name not in group]:
        notes.append(
            f"{source}: left out of the control group for a missing reading in the event or its "
            f"window: {', '.join(absent)}"
        )

    lags, gaps, factor, shift = [], [], 1.0, 0.0
    if event.rule.scale == "count":
        factor = float(len(readings.meters))
    else:
        known = set(readings.load_mw).intersection(*group.values())
        lags, gaps = eligible_days(event, event.times, known, source, event.rule.days)
        earlier = [moment - lag for lag in lags for moment in event.times]
        own = fmean(readings.load_mw[moment] for moment in earlier)
        theirs = [fmean(load[moment] for load in group.values()) for moment in earlier]
        if event.rule.scale == "shift":
            shift = own - fmean(theirs)
        else:
            factor = _ratio(own, theirs, source)
    profile = {t: factor * fmean(load[t] for load in group.values()) + shift for t in needed}
    scaled = ControlGroup(list(group), factor, shift)
    return Estimate(profile, lags, lags, gaps, control_group=scaled, notes=notes)


def _ratio(own_mw: float, theirs_mw: list[float], source: str) -> float:
    mean_mw = fmean(theirs_mw)
    # Where load and generation cancel, the mean is near zero and the ratio could be anything.
    cancelling = abs(mean_mw) < fmean(map(abs, theirs_mw)) / 2
    if cancelling or round(mean_mw, 12) == 0 or own_mw / mean_mw < 0:
        raise InputError(
            f"{source}: at the event's times on earlier days the participant averages {own_mw:g} "
            f"MW, and the control group {mean_mw:g} MW (from {min(theirs_mw):g} to "
            f"{max(theirs_mw):g}), which gives no ratio to scale by; use --scale shift"
        )
    return own_mw / mean_mw
