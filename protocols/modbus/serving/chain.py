"""Lay out a chain of SunSpec models in a server's registers."""

from collections.abc import Iterable, Mapping

from protocols.modbus.codec import Register, encode_text
from protocols.modbus.serving.image import RegisterImage
from protocols.modbus.sunspec.layout import END, MARKER, Model, layout, standard_length

Models = dict[int, Model]


def lay_chain(
    image: RegisterImage, address: int, model_ids: Iterable[int], end_marker: bool = True
) -> Models:
    """Every point starts as not implemented."""
    words = image.tables["holding"]
    words.update(enumerate(MARKER, address))
    address += len(MARKER)
    models: Models = {}
    for model_id in model_ids:
        models[model_id] = Model(model_id, address, standard_length(model_id))
        _blank(image, models[model_id])
        address = models[model_id].end
    if end_marker:
        words.update(enumerate((END, 0), address))
    return models


def put_identity(
    image: RegisterImage, common: Model, texts: Mapping[str, str | None], unit: int
) -> None:
    words = image.tables["holding"]
    for name, text in texts.items():
        span = common.span(name)
        words.update(enumerate(encode_text(text, len(span)), span.start))
    words[common.span("DA").start] = unit


def put_points(
    image: RegisterImage,
    models: Models,
    values: Mapping[tuple[int, str], float | None],
    least: float = 1,
) -> None:
    """By model and name. Each scale factor becomes the finest that holds its points and `least`."""
    by_factor: dict[int | None, list[tuple[Register, float | None]]] = {}
    for (model_id, name), value in values.items():
        if model_id in models and (found := models[model_id].register(name)):
            by_factor.setdefault(found.scale_factor_at, []).append((found, value))
    for group in by_factor.values():
        image.put_scaled(group, least)


def _blank(image: RegisterImage, model: Model) -> None:
    words = image.tables["holding"]
    words.update(dict.fromkeys(range(model.address, model.end), 0xFFFF))
    for name, point in layout(model.id).items():
        if point.type == "string" or point.type.startswith("acc"):
            words.update(dict.fromkeys(model.span(name), 0))
        elif register := model.register(name):
            image.put(register, None)
    words.update({model.address: model.id, model.address + 1: model.length})
