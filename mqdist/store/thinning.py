"""Dropping a run's lag x lag cubes, which are nearly all of its size."""

import json

from mqdist.schema.variables import DROPPED, LAGS
from mqdist.store.location import Location

GROUP = "zarr.json"


def thin(run: Location) -> None:
    """The group forgets the cubes before they go, so no reader takes them for NaN.

    It keeps their names and numbers of dimensions, so that a thinning that was killed can go on.
    """
    if (group := (run / GROUP).read_json()) is None:
        return
    arrays = group["consolidated_metadata"]["metadata"]
    cubes = {
        name: len(array["shape"])
        for name, array in arrays.items()
        if set(LAGS) <= set(array["dimension_names"])
    }
    if cubes:
        group["attributes"][DROPPED] = " ".join(sorted(cubes))
        for name in cubes:
            del arrays[name]
        (run / GROUP).write(json.dumps(group).encode(), durable=True)
    namesakes = {name.lower(): len(array["shape"]) for name, array in arrays.items()}
    for name in dropped(run):
        chunks = [file for file in (run / name).names() if file.startswith("c.")]
        # Where file names ignore case, `K` shares a folder with `k`, whose chunks have fewer axes.
        own = [chunk for chunk in chunks if chunk.count(".") != namesakes.get(name.lower())]
        for place in [run / name] if own == chunks else [run / name / chunk for chunk in own]:
            place.remove()


def dropped(run: Location) -> list[str]:
    return list(((run / GROUP).read_json() or {}).get("attributes", {}).get(DROPPED, "").split())
