"""The threads and the shares of a run over many files."""

import threading

import numpy as np

from tntf_torch._files.batch import processing
from tntf_torch._files.batch.read_ahead import read_ahead
from tntf_torch._files.batch.tasks import Task, split_tasks


def tasks_in(folder, sizes):
    for index, size in enumerate(sizes):
        np.save(folder / f"{index:03}.npy", np.full((1, size), index, np.uint8))
    return [Task(path, folder / "out" / path.name, path.name) for path in sorted(folder.iterdir())]


def test_reading_keeps_its_order_and_its_budget():
    read, ahead = [], []
    for item in read_ahead(range(300), lambda item: read.append(item) or item, lambda _: 10, threads=3, budget=50):
        assert item == len(ahead)
        ahead.append(len(read) - item - 1)
    assert len(ahead) == 300 and max(ahead) <= 5 + 3


def test_reading_stops_when_its_user_does():
    read, before = [], threading.active_count()
    items = read_ahead(range(300), read.append, lambda _: 10, threads=2, budget=1)
    next(items)
    items.close()
    assert len(read) <= 5 and threading.active_count() == before


def test_solving_goes_on_beside_the_writers_but_not_far_ahead(tmp_path, monkeypatch):
    monkeypatch.setattr(processing, "pool_size", lambda: 2)
    outcomes, leads, third_has_started = [], [], threading.Event()

    def work(group):
        leads.append(len(leads) - len(outcomes))
        if len(leads) == 3:
            third_has_started.set()
        return [finish]

    def finish():
        assert third_has_started.wait(60)

    processing.process(
        tasks_in(tmp_path, [100] * 40), work, outcomes.append, loading=processing.LoadOptions(1000), capacity=10
    )
    assert [outcome.failure for outcome in outcomes] == [None] * 40 and max(leads) == 2


def test_a_group_of_files_fits_one_batch(tmp_path):
    sizes = []

    def work(group):
        sizes.append([loaded.bytes for loaded in group])
        return [lambda: None] * len(group)

    processing.process(
        tasks_in(tmp_path, [4, 4, 4, 30, 9, 1, 2]),
        work,
        lambda _: None,
        loading=processing.LoadOptions(1000),
        capacity=10,
    )
    assert sizes == [[4, 4], [4], [30], [9, 1], [2]]


def test_a_result_that_cannot_be_finished_fails_alone(tmp_path):
    tasks, outcomes = tasks_in(tmp_path, [1, 1]), []
    processing.process(
        tasks,
        lambda _: [lambda: 1 / 0, lambda: None],
        outcomes.append,
        loading=processing.LoadOptions(1000),
        capacity=10,
    )
    assert sorted(outcome.failure or "" for outcome in outcomes) == ["", "division by zero"]
    assert [task.target.exists() for task in tasks] == [False, True]


def test_ranks_share_bytes_and_not_files(tmp_path):
    tasks = tasks_in(tmp_path, [400_000, 10, 200_000, 10, 200_000, 10])
    parts = split_tasks(tasks, 2)
    assert sorted(parts[0] + parts[1]) == tasks and all(part == sorted(part) for part in parts)
    first, second = (sum(task.source.stat().st_size for task in part) for part in parts)
    assert abs(first - second) < 1000
