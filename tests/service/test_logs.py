import logging

from vsmgw.service import logs


def test_a_flood_is_counted_instead_of_written(caplog, monkeypatch):
    monkeypatch.setattr(logs, "_windows", {})
    monkeypatch.setattr(logs, "_WINDOW_S", 1e9)
    with caplog.at_level(logging.INFO, "vsmgw"):
        for _ in range(100):
            logs.warning("flood", cause="one")
        logs.warning("flood", cause="other")
        monkeypatch.setattr(logs, "_WINDOW_S", -1)
        logs.warning("flood", cause="one")
    assert [record.fields for record in caplog.records] == [
        *[{"cause": "one"}] * 20,
        {"cause": "other"},
        {"cause": "one", "left_out_before": 80},
    ]
