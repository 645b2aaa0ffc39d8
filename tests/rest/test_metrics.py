"""/metrics, read back by prometheus_client's parser. tests/deploy has a real Prometheus scrape it."""

from prometheus_client.parser import text_string_to_metric_families

from service.outputs.metrics.exposition import Exposition
from tests.support.site import SENSOR, Served, configure, frames, lab


def parsed(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_a_label_stays_text_and_an_undefined_number_is_left_out():
    unit = 'a "b" \\n\n} 1\n°C'
    samples = [("estimate", (("unit", unit),), 1e-7), ("estimate", (), float("nan")), ("limit", (), None)]
    (sample,) = parsed(Exposition().write(samples))
    assert (sample.name, sample.labels, sample.value) == ("polysense_estimate", {"unit": unit}, 1e-7)


def test_the_lab_metrics_follow_each_entry_acceptance_and_withdrawal(tmp_path):
    with Served(configure(tmp_path)) as service:
        http = service.http

        def shown():
            values = {sample.name: sample.value for sample in parsed(http.get("/metrics").text)}
            return values.get("polysense_lab_value"), values["polysense_lab_suspect_results"]

        service.feed(*frames(0, 10))
        assert shown() == (None, 0)
        http.post(f"{SENSOR}/lab", json=lab("a", 5))
        assert shown() == (304.1, 0)
        http.post(f"{SENSOR}/lab", json=lab("b", 6, wall=350))
        assert shown() == (304.1, 1)
        http.post(f"{SENSOR}/lab/b/accept")
        assert shown() == (350, 0)
        http.delete(f"{SENSOR}/lab/b")
        assert shown() == (304.1, 0)
        http.post(f"{SENSOR}/lab", json=lab("ahead", 12, wall=304.2))
        assert shown() == (304.1, 0)
        service.feed(*frames(10, 14))
        assert shown() == (304.2, 0)
