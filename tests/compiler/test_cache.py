from alfamily._compiler.cache import Cache


def test_the_least_recently_used_go_first_by_weight():
    cache = Cache(capacity=4)
    for key in "abc":
        cache.put(key, key.upper())
    cache.get("a")
    cache.put("d", "D", weight=3)
    assert [cache.get(key) for key in "abcd"] == ["A", None, None, "D"]
