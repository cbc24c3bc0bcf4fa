"""A pandapower storage as a battery, with its saved power and charge."""

from dataclasses import replace

from ..network import Device, Store
from .tables import Element, Remarks


def add_store(device: Device, storage: Element, remarks: Remarks) -> None:
    """It gets none if it has no energy or no power."""
    from_simbench = "self-discharge_percent_per_day" in storage.cells
    if not (store := _empty_store(storage, from_simbench)):
        return
    # SimBench gives every store a charge of 0, and a full discharge as its base value.
    if storage.has("soc_percent") and (storage.number("soc_percent") or not from_simbench):
        store = replace(store, initial_mwh=_charge_mwh(storage, store, remarks))
    # Only in a saved file can that value be its user's own.
    if (
        from_simbench
        and device.mw
        and not device.profile
        and storage.label.lower().endswith(".json")
    ):
        remarks.add("SimBench's storage starts idle, and not at its p_mw", storage)
    device.store = store


def _empty_store(storage: Element, from_simbench: bool) -> Store | None:
    saved_mw = storage.number("p_mw")
    rating = storage.number("sn_mva", abs(saved_mw) * max(storage.number("scaling", 1), 1))
    discharge, charge = -storage.number("min_p_mw", -rating), storage.number("max_p_mw", rating)
    # SimBench gives each store the range of a generator, which would never let it charge.
    if from_simbench and not charge:
        charge = rating
    energy = storage.number("max_e_mwh", 0) - storage.number("min_e_mwh", 0)
    # SimBench's column holds a fraction, whatever its name.
    efficiency = storage.positive("efficiency_percent", 1)
    efficiency /= 100 if efficiency > 1 else 1
    if efficiency > 1:
        raise storage.fault("efficiency_percent is above 100")
    if energy <= 0 or min(discharge, charge) < 0 or not (discharge or charge):
        return None
    return Store(discharge + 0.0, charge, energy, efficiency)


def _charge_mwh(storage: Element, store: Store, remarks: Remarks) -> float:
    """Above `min_e_mwh`, where the battery's own scale begins."""
    if not 0 <= (percent := storage.number("soc_percent")) <= 100:
        raise storage.fault(f"soc_percent is {percent:g}, and must be from 0 to 100")
    mwh = percent / 100 * storage.number("max_e_mwh") - storage.number("min_e_mwh", 0)
    if mwh < -1e-9:
        remarks.add(
            "a storage whose soc_percent is below min_e_mwh starts at that minimum", storage
        )
    return min(max(mwh, 0.0), store.energy_mwh)
