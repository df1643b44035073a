"""The policy for lost workers, against a simulated cluster in which the truth is known."""

import random
from collections import Counter, deque

import pytest

from sweepfarm.farm._execution.suspects import Batch, Suspects
from sweepfarm.farm._execution.work import WorkerDeath

WORKERS = 8


def simulate(size, killers=(), preempted=(), *, seed=0, urgent=False, retries=0):
    """In each round every worker takes two batches. In rounds `preempted`, half of them die."""
    chance, suspects = random.Random(seed), Suspects(urgent=urgent)
    waiting = deque(Batch(list(range(at, at + size))) for at in range(0, 160 * size, size))
    done, guilty, widths = Counter(), {}, []

    def fresh():
        return waiting.popleft() if waiting else None

    while waiting or suspects:
        flying = []
        while len(flying) < 2 * WORKERS and (batch := suspects.next(flying, fresh)):
            flying.append(batch)
        lost = chance.sample(range(WORKERS), WORKERS // 2) if len(widths) in preempted else []
        widths.append(len(flying))
        for worker in range(WORKERS):
            held = flying[worker::WORKERS]
            dies = worker in lost or any(set(each.items) & set(killers) for each in held)
            for batch in held:
                if not dies:
                    done.update(batch.items)
                elif suspects.convicts(batch, WorkerDeath(workers=retries + 1)):
                    guilty |= dict.fromkeys(batch.items, len(widths))
    assert done + Counter(list(guilty)) == Counter(range(160 * size))
    return guilty, widths


@pytest.mark.parametrize("size", [1, 100])
def test_losing_half_the_workers_costs_their_batches_and_idles_nobody(size):
    assert simulate(size, preempted=[3]) == ({}, [16] * 10 + [8])


@pytest.mark.parametrize("size", [1, 5, 100])
def test_only_killers_are_convicted_through_three_preemptions(size):
    for seed in range(30):
        chance = random.Random(seed)
        killers = chance.sample(range(160 * size), seed % 4)
        preempted = chance.sample(range(10 if killers else 14), 3)
        guilty, widths = simulate(
            size, killers, preempted, seed=seed, retries=seed % 2 * 3 * bool(killers)
        )
        assert set(guilty) == set(killers)
        assert widths[:10] == [16] * 10


@pytest.mark.parametrize(("hosts_lost", "deaths"), [(0, 4), (1, 4), (4, 5), (99, 7)])
def test_a_lost_host_is_no_verdict_unless_it_always_follows(hosts_lost, deaths):
    suspects, batch, count = Suspects(), Batch([0]), 1
    while not suspects.convicts(batch, WorkerDeath(took_idle_workers=count <= hosts_lost)):
        batch, count = suspects.next([], lambda: None), count + 1
    assert (count, batch.is_alone) == (deaths, True)


def test_an_urgent_verdict_does_not_wait_for_the_other_work():
    assert simulate(1, [0], urgent=True)[0][0] <= 5 < simulate(1, [0])[0][0]
