"""The keys of a scenario file, by table, each with its meaning.

`scenario_file.py` refuses any other key, and the site's reference prints these, so the two agree.
"""

_PERIODS = {
    "from_minute": "When the period starts (default 0). It lasts until the next.",
    "total_veh_h": "Arrivals over all lanes: a number, or a table by population.",
    "truck_share": "The trucks' share of that flow. By default the fitted share, converted.",
}

KEYS = {
    "road": {
        "length_km": "The road's length.",
        "lanes": "Its lanes.",
        "ring": "Whether the end joins the start. A ring has [[initial]] and no [[demand]].",
        "capacity_drop": 'A fraction up to 0.5, or "fit" for the measured breakdown and discharge '
        "flows. None by default.",
        "capacity_factor": "On the model's capacity, everywhere and always.",
    },
    "run": {
        "minutes": "How long to run.",
        "start": 'A time such as "06:00". Any minutes or from_minute may then be a time of day.',
        "end": "A time of day, in place of minutes.",
        "start_full": "Whether the road starts out carrying its first demand, and not empty.",
        "cell_metres": "The longest that a cell may be (default 50).",
        "frame_seconds": "The longest time between saved frames (default 15).",
    },
    "demand": _PERIODS | {"file": "A file of counts, in place of periods."},
    "initial": {
        "density_veh_km": "Per lane: a number, or a table by population. Several [[initial]] "
        "tables divide the road evenly.",
        "truck_share": "The trucks' share of the vehicles on the road. By default the fitted one.",
    },
    "on_ramp": {
        "km": "Where it joins.",
        "from_minute": "A list of the times at which its periods start (default 0).",
        "total_veh_h": "As in [[demand]]: one value, or a list with one for each period.",
        "truck_share": "The same.",
        "lanes": "Each can pass as much as a lane of the road (default 1).",
        "priority": "The part of the road ahead that the ramp gets when both are queued. By "
        "default its share of the lanes.",
        "metering_veh_h": "The most that a signal lets through: one rate, or one for each period. "
        "inf is off.",
    },
    "off_ramp": {
        "km": "Where it leaves.",
        "split": "The part of the flow that takes it, from 0 to 1, or a list of them.",
        "from_minute": "A list, to go with a list of splits.",
    },
    "event": {
        "name": "For the pictures and the report.",
        "kind": "blocked_lane, work_zone, rain, heavy_rain, snow or heavy_snow.",
        "km": "From and to; everywhere by default. It covers the cells whose centres it includes, "
        "and always at least one.",
        "minutes": "From and to; always by default. The end may be inf.",
        "lanes": "The lanes that are open. It may be 0, or a fraction.",
        "capacity_factor": "On each open lane's capacity, in place of the kind's.",
        "alpha": "A kinetic model's α there.",
        "alpha_factor": "Instead, a factor on the model's own α.",
        "speed_limit_km_h": "Nobody drives faster. Capacity falls only where it is under the speed "
        "at capacity.",
    },
    "value_of_time": {
        "currency": "Its name. Each population, such as car, is a key too: the cost of an hour "
        "for one such vehicle."
    },
}

DEMAND_FILE_KEYS = {
    "file": "Any detector file, from the scenario's folder. Counts alone are totals over the road, "
    "unless their header says otherwise. The run covers its hours, unless [run] says otherwise.",
    "date": "One day to use. By default the demand is the mean at each time of day.",
    "factor": "On the demand.",
    "truck_share": "In place of the file's.",
}
"""Of a [demand] table that names a file. It also takes `demand_file.READ_OPTIONS`."""

CORRIDOR_KEYS = {
    "road": {
        "capacity_drop": "In place of the fitted one.",
        "capacity_factor": "On the capacity. Neither key moves a queue from beyond the exit.",
    },
    "traffic": {
        "demand_factor": "On all that enters.",
        "truck_factor": "A further factor on the trucks.",
    },
}
"""The tables of a file for a corridor, beside its events, ramps and values of time."""
