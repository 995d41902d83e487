"""The text format, judged by Prometheus's own parser."""

import math

from hypothesis import example, given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from protocols.prometheus import Exposition


def parse(exposition):
    return list(text_string_to_metric_families(exposition.render().decode()))


def test_samples_are_grouped_and_unknown_values_left_out():
    exposition = Exposition(site="elm")
    exposition.gauge("p_watts", "Power.", 1500.0, name="a")
    exposition.counter("errors_total", "Errors,\nin C:\\new.", 3)
    exposition.gauge("p_watts", "Power.", None, name="b")
    exposition.gauge("p_watts", "Power.", True, name="c")
    exposition.gauge("q_vars", "Never known.", None)
    power, errors = parse(exposition)
    assert (power.type, errors.type) == ("gauge", "counter")
    assert errors.documentation == "Errors,\nin C:\\new."
    assert [(sample.labels, sample.value) for sample in power.samples] == [
        ({"site": "elm", "name": "a"}, 1500),
        ({"site": "elm", "name": "c"}, 1),
    ]


@given(st.text(), st.floats())
@example('a"} 1\nforged{b="\\', -math.inf)
@example("\\n", math.nan)
def test_any_label_and_value_come_back(text, value):
    exposition = Exposition()
    exposition.gauge("x", "Anything.", value, text=text)
    ((sample,),) = [family.samples for family in parse(exposition)]
    assert sample.labels == {"text": text}
    assert sample.value == value or (math.isnan(value) and math.isnan(sample.value))
