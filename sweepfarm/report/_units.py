"""The units of a built-in study's parameters and axes, from what models and studies declare."""

from collections.abc import Set

from sweepfarm.models._internal import built_in_models
from sweepfarm.studies._internal import built_in_studies


def units_of(name: str, companions: Set[object]) -> str:
    """Empty unless all that could be meant agree: GARCH's alpha is no rate, and exp-OU's is.

    The stage's other names, its `companions`, show which models could be meant.
    """
    models = [each.declared_parameters() for each in built_in_models().values()]
    models = [each for each in models if name in each]
    outputs = [each.declaration.outputs for each in built_in_studies().values()]
    units = {each[name].units for each in outputs if name in each}
    most = max((len(each.keys() & companions) for each in models), default=0)
    # A word such as "variance" is a lone model's only beside another of its parameters.
    if models and not (units and len(models) == 1 and most < 2):
        meant = [m for m in models if m.keys() <= companions or len(m.keys() & companions) == most]
        # A model that is all there outranks a larger one that merely includes its names.
        whole = [m for m in meant if m.keys() <= companions and len(m) == most]
        units = {each[name].units for each in whole or meant}
    return units.pop().removeprefix("decimal") if len(units) == 1 else ""
