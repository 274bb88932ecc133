import random
import sys
from concurrent.futures import ThreadPoolExecutor

from backends.common.cache import Recent


def kept(cache, keys=range(100)):
    return [key for key in keys if key in cache]


def filled(limit, keys, cost=1):
    cache = Recent(limit)
    for key in keys:
        cache.put(key, str(key), cost)
    return cache


def test_all_of_the_limit_is_used_and_no_more():
    assert kept(filled(10, range(25))) == [*range(15, 25)]


def test_what_was_used_longest_ago_goes_first():
    cache = filled(3, range(3))
    assert cache.get(0) == "0" and 1 in cache
    cache.put(3, "3", 1)
    assert kept(cache) == [0, 2, 3] and cache.get(1) is None


def test_an_item_that_is_replaced_or_discarded_gives_its_room_back():
    cache = filled(4, [0, 1, 2, *[3] * 20])
    cache.discard(1)
    cache.put(4, "4", 1)
    assert kept(cache) == [0, 2, 3, 4]


def test_the_last_two_items_stay_however_large():
    assert kept(filled(10, range(5), cost=50)) == [3, 4]


def test_threads_that_race_leave_it_with_the_room_that_it_had():
    cache = Recent(20)

    def churn(seed):
        rng = random.Random(seed)
        for _ in range(20_000):
            key = rng.randrange(12)
            cache.put(key, str(key), rng.randrange(1, 6))
            assert cache.get(other := rng.randrange(12)) in (None, str(other))
            cache.discard(rng.randrange(48))
            if not rng.randrange(100):
                cache.clear()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(churn, range(4)))
    finally:
        sys.setswitchinterval(interval)
    for key in range(50, 100):
        cache.put(key, str(key), 1)
    assert kept(cache) == [*range(80, 100)]
