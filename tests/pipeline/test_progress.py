from types import SimpleNamespace

from hmt_dask.pipeline import progress


def test_the_time_left_counts_down_between_bursts_in_plain_lines(monkeypatch, capsys):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    bar = progress.Progress("Work", 400)
    for clock.now, done in ((30, 0), (60, 100), (90, 100), (120, 200)):
        bar.update(done)
    assert capsys.readouterr().err.splitlines() == [
        "Work: 0/400, 00:30 so far",
        "Work: 100/400, 03:00 left",
        "Work: 100/400, 02:30 left",
        "Work: 200/400, 02:00 left",
    ]
