from vsmgw.gateway.lmn.watchlist import MAX_UNWATCHED, ROUND_S, Watchlist


async def test_a_town_is_looked_at_in_shares_and_whole_after_a_pause(clock):
    table = {f"m{number}": "fine" for number in range(5 * MAX_UNWATCHED)}
    looks = []

    def is_suspect(entry):
        looks.append(entry)
        return entry != "fine"

    watchlist = Watchlist(is_suspect, clock)
    assert watchlist.among(table) == []
    table["m4000"] = "silent"
    for _ in range(5):
        looks.clear()
        await clock.advance(ROUND_S / 4)
        watchlist.among(table)
        suspects = watchlist.among(table)
        assert len(looks) <= len(table) / 4 + 1
    assert suspects == [("m4000", "silent")]
    table["m4000"] = "fine"
    table["new"] = "silent"
    await clock.advance(ROUND_S + 1)
    assert watchlist.among(table) == [("new", "silent")]
